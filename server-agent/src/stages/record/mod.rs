//! Gives a request its id, writes the access log, and counts the backend's body as it goes out.

mod metered;
mod timed;

use std::sync::Arc;

use fareway_proxy::Client;
use fareway_support::access_log::{AccessLog, Entry, ids};
use http::Request;

use self::metered::Metered;
use crate::buffers::Disk;
use crate::load::Load;
use crate::request::{Context, Served, ServedBy};

pub(crate) struct Record {
    pub(crate) access_log: Arc<AccessLog>,
    pub(crate) load: Arc<Load>,
    pub(crate) disk: Arc<Disk>,
}

impl Record {
    /// Comes first, so that the log has the request as it arrived.
    pub(crate) fn begin<B>(&self, request: &mut Request<B>, client: &Client) -> Option<Entry> {
        ids::ensure(request.headers_mut());
        self.access_log.begin(request, client.ip())
    }

    /// Comes before the wait for the link, so that the backend is read meanwhile.
    pub(crate) fn meter(&self, context: &Context, served: &mut Served) {
        if served.by == ServedBy::Backend {
            let took = context.arrived.elapsed();
            self.load.latency.count(took);
            self.load.answers.time(took);
            Metered::wrap(context, served, &self.load, &self.disk);
        }
    }

    pub(crate) fn log(&self, entry: Option<Entry>, served: &mut Served) {
        match entry {
            // A request that is handed back is logged by the replica that serves it in the end.
            Some(entry) if served.by == ServedBy::Nobody => entry.discard(),
            Some(entry) => {
                entry.notes().edit(|story| story.replica = served.source.take());
                entry.follow(&mut served.response);
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use fareway_proxy::body;
    use http::StatusCode;

    use super::*;
    use crate::request::Sender;
    use crate::stages::testing::context;

    #[tokio::test]
    async fn only_the_backends_bytes_count_as_load() {
        let disk = Arc::new(Disk::new(Default::default(), 0));
        let stage = Record { access_log: Arc::default(), load: Load::idle(None), disk };
        for by in [ServedBy::Backend, ServedBy::Agent, ServedBy::Rescuer] {
            let mut served = Served::new(body::text(StatusCode::OK, "hello"), by);
            stage.meter(&context(Sender::ClientAgent), &mut served);
            assert_eq!(body::collect(served.response.into_body(), 100).await.unwrap(), "hello");
        }
        assert_eq!(stage.load.meter.routed().bytes, 5);
        assert_eq!(stage.load.meter.plain().bytes, 0);
    }
}
