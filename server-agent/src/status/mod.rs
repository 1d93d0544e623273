//! The admin port. Its routes all show one `snapshot` of the agent's parts.

mod history;
mod metrics;
mod page;
mod snapshot;
pub(crate) mod summary;

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use fareway_proxy::{Body, Client, Handler, Traffic};
use fareway_support::status::{self, Metrics, Observed};
use http::{Request, Response};
use hyper::body::Incoming;

pub(crate) use self::history::Recorder;
use self::snapshot::{BackendView, CertificateView, Snapshot};
use crate::acme::LastFailure;
use crate::backend::CurrentBackend;
use crate::listen::certificate::Validity;
use crate::listen::tls::Certificates;
use crate::peers::Peers;
use crate::policy::Policy;
use crate::pool::LocalReplica;
use crate::pool::membership::{Contact, LastReport};
use crate::request::PROXY_NAME;
use crate::rescue::Community;
use crate::vfs::CurrentTree;

/// The names of `--status-host`, which a reload may replace.
pub(crate) type StatusHosts = ArcSwap<Vec<String>>;

pub(crate) struct Admin {
    pub(crate) replica: LocalReplica,
    pub(crate) backend: Arc<CurrentBackend>,
    pub(crate) tree: Arc<CurrentTree>,
    pub(crate) policy: Arc<dyn Policy>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) community: Option<Arc<Community>>,
    pub(crate) last_report: Arc<LastReport>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) acme_failure: Arc<LastFailure>,
    pub(crate) hosts: Arc<StatusHosts>,
}

impl Handler for Admin {
    const NAME: &str = PROXY_NAME;

    async fn handle(self: Arc<Self>, request: Box<Request<Incoming>>, _: Client) -> Response<Body> {
        status::respond(&request, &self.hosts.load(), &*self)
    }
}

impl Observed for Admin {
    const PROGRAM: &str = "server-agent";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.replica.load.traffic
    }

    fn snapshot(&self) -> Snapshot {
        let LocalReplica { identity, advert, load, .. } = &self.replica;
        let advertised = advert.contents();
        let rates = load.meter.rates();
        let gate = load.gate.state();
        let tree = self.tree.load();
        // Taken one by one, so that no lock is held while another is awaited.
        let peers = self.peers.table.lock().views(Instant::now());
        let monitors = load.readings.lock().0.clone();
        let history = self.recorder.history.lock().clone();
        let acme_trouble = self.acme_failure.lock().clone();
        let now = SystemTime::now();
        let (manager_connected, manager_trouble) = match self.last_report.lock().clone() {
            Contact::None => (None, None),
            Contact::Accepted => (Some(true), None),
            Contact::Failed(cause) => (Some(false), Some(cause)),
        };
        let mut answers = load.answers.counts();
        answers.classes[..5].copy_from_slice(&load.traffic.responses());
        Snapshot {
            answers,
            manager_connected,
            manager_trouble,
            site: identity.as_ref().map(|identity| identity.site.clone()),
            url: self.replica.url().cloned(),
            list: advertised.list,
            base_price: advertised.base_price,
            surcharge: advertised.surcharge,
            requests_per_second: rates.requests,
            bytes_per_second: rates.bytes,
            capacity: load.capacity(),
            utilisation: load.utilisation(),
            bandwidth_cap: load.bandwidth_cap(),
            throttle: self.policy.throttle(),
            monitors,
            events: load.meter.events(),
            load: self.peers.own_load(),
            peers,
            rescue: self.community.as_ref().map(|community| community.view()),
            hosts: snapshot::hosts(&tree),
            history,
            last_minute: self.recorder.last_minute(load),
            retired_connections: self.replica.connections.retired(),
            certificates: self
                .certificates
                .all()
                .map(|one| CertificateView::of(&one, now))
                .collect(),
            acme_trouble,
            path_count: tree.path_count(),
            paths: snapshot::paths(&tree),
            backend: BackendView {
                url: self.backend.load().as_ref().map(|backend| backend.address.to_string()),
                waiting: load.queue.waiting(),
                service_ms: load.queue.service().map(|seconds| seconds * 1e3),
                slots: load.queue.slots(),
                limit: gate.limit,
                queued: gate.queued,
                shedding: gate.is_shedding,
                stalled: load.queue.is_stalled(),
            },
        }
    }

    fn page(snapshot: &Snapshot) -> maud::Markup {
        page::render(snapshot)
    }

    fn metrics(snapshot: &Snapshot, out: &mut Metrics) {
        metrics::write(snapshot, out);
    }

    /// Having no certificate yet is no trouble, since a balancer must let the challenges through.
    fn trouble(&self) -> Option<&'static str> {
        let validity =
            self.replica.certificate(&self.certificates).map(|c| c.validity(SystemTime::now()));
        let expired =
            (validity == Some(Validity::Expired)).then_some("the site's certificate has expired");
        self.replica.readiness.trouble().or(expired)
    }
}
