//! Decides what this replica will serve: the versions of a mapped path, as the policy orders them
//! under the present load, or else the backend's own answer.

use std::borrow::Cow;
use std::sync::Arc;

use fareway_proxy::{Error, Exchange, Fault};

use crate::backend::CurrentBackend;
use crate::load::Load;
use crate::policy::{Policy, Ranking, Unranked};
use crate::request::{Context, Flow, Route, Sender};
use crate::vfs::{CurrentTree, path};

pub(crate) struct ChooseVersion {
    pub(crate) tree: Arc<CurrentTree>,
    pub(crate) policy: Arc<dyn Policy>,
    pub(crate) backend: Arc<CurrentBackend>,
    pub(crate) load: Arc<Load>,
}

impl ChooseVersion {
    pub(crate) fn run<'a>(&self, context: &Context, exchange: &'a Exchange) -> Flow<Route<'a>> {
        // A request that has come this far is this replica's load, whatever becomes of it.
        self.load.meter.count_request(context.sender == Sender::ClientAgent);
        match self.rank(context, exchange) {
            Ok(ranking) => Ok(Route::Mapped(ranking)),
            Err(Unranked::NotMapped) => Ok(self.route_to_backend(exchange)?),
            Err(Unranked::Escapes) => Err(escapes().into()),
        }
    }

    fn rank<'a>(&self, context: &Context, exchange: &'a Exchange) -> Result<Ranking<'a>, Unranked> {
        let tree = self.tree.load();
        if tree.is_empty() {
            return Err(Unranked::NotMapped);
        }
        let has_room = self.load.gate.state().proven_wait() == 0.0;
        let throttles = |now| [self.load.link_throttle(now), has_room.into()];
        let mut ranking =
            Ranking::new(&tree, &*self.policy, throttles, &exchange.head, context.client.ip())?;
        // A rescuer serves a traffic spike from this one fetch, and could not cache a lighter version.
        if context.sender == Sender::Rescuer {
            ranking.versions.retain(|version| !version.is_light);
        }
        Ok(ranking)
    }

    fn route_to_backend<'a>(&self, exchange: &'a Exchange) -> Result<Route<'a>, Error> {
        let backend = self.backend.load_full();
        let backend = backend.ok_or_else(|| match self.tree.load().is_partial {
            true => Error::new(Fault::Unavailable, "a manifest has yet to be fetched"),
            false => Error::new(Fault::NotFound, "nothing is mapped at this path"),
        })?;
        let target = if backend.address.url.prefix().is_empty() {
            Cow::Borrowed(exchange.target())
        } else if path::may_escape(exchange.head.uri.path()) {
            return Err(escapes());
        } else {
            Cow::Owned(backend.address.url.join(exchange.target()))
        };
        Ok(Route::Backend { backend, target })
    }
}

fn escapes() -> Error {
    Error::new(Fault::BadRequest, "the path could lead out of its directory")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::{Backend, BackendAddress};
    use crate::stages::testing::{answered, context, exchange, handed_on};
    use crate::vfs::{Tree, manifest};

    fn stage() -> ChooseVersion {
        let xml = "<servermanifest><virtualfile path='/a/'>\
            <file url='http://h/full/' bandwidth='1'/><file url='http://h/light/' bandwidth='0'/>\
            </virtualfile></servermanifest>";
        let tree = Tree::build(manifest::parse(xml.as_bytes()).unwrap(), &Tree::default()).unwrap();
        let backend = Backend::new(
            BackendAddress::from_setting(&"http://b/site".into()).unwrap(),
            Default::default(),
        );
        ChooseVersion {
            tree: Arc::new(CurrentTree::from_pointee(tree)),
            policy: crate::policy::built_in(1.0, 1.0).remove(0).1.into(),
            backend: Arc::new(CurrentBackend::from_pointee(backend)),
            load: Load::idle(None),
        }
    }

    fn targets(sender: Sender, target: &str, headers: &[(&str, &str)]) -> Vec<String> {
        match handed_on(stage().run(&context(sender), &exchange(target, headers))) {
            Route::Backend { target, .. } => vec![target.into()],
            Route::Mapped(ranking) => ranking.versions.iter().map(|v| ranking.target(v)).collect(),
        }
    }

    #[test]
    fn a_mapped_path_gets_its_versions_and_any_other_the_backend() {
        assert_eq!(targets(Sender::Plain, "/x/../a/p?q", &[]), ["/full/p?q", "/light/p?q"]);
        assert_eq!(targets(Sender::Plain, "/a/p", &[("save-data", "on")]), ["/light/p", "/full/p"]);
        assert_eq!(targets(Sender::Rescuer, "/a/p", &[]), ["/full/p"]);
        assert_eq!(targets(Sender::Plain, "/b?q", &[]), ["/site/b?q"]);
    }

    #[test]
    fn a_path_that_could_leave_its_directory_is_refused() {
        for target in ["/a/..%2fsecret", "/..%2fsecret"] {
            let served = answered(stage().run(&context(Sender::Plain), &exchange(target, &[])));
            assert_eq!(served.response.status(), 400, "{target}");
        }
    }
}
