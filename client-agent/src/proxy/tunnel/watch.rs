//! Closes the tunnels to a replica that is shown to be dead, so that their clients connect again.
//!
//! A browser may then repeat a request, even a POST. So silence is not enough: a fresh handshake must
//! go unanswered too, while another replica answers one.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fareway_proxy::tunnel::{self, Passed};
use fareway_proxy::{Fault, Inbound, Notes};
use fareway_routing::{Answer, Failure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::hello;
use super::silence::{Next, Silence};
use crate::learned::Reader;
use crate::proxy::worker::Worker;
use crate::site::{Attempt, Replica, Site, Tunnels};

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// How long the first question and the last one may take, besides their round trips. Together they
/// outlast the second that a lost SYN costs.
const FIRST_WAIT: Duration = Duration::from_millis(400);
const LAST_WAIT: Duration = Duration::from_millis(800);
/// How many other replicas are asked whether the fault is this machine's network.
const MAX_WITNESSES: usize = 3;

/// One tunnel's means to watch over all those to its replica.
pub(super) struct Watch {
    pub(super) worker: Arc<Worker>,
    pub(super) via: Arc<str>,
    /// Present if the site has a document.
    pub(super) reader: Option<Arc<Reader>>,
    pub(super) site: Arc<Site>,
    pub(super) replica: Arc<Replica>,
    /// The hello to test with, and a round trip. With none, traffic is only noted.
    pub(super) greeting: Option<(Arc<[u8]>, Duration)>,
}

impl Watch {
    /// Runs the tunnel to its end. An attempt that is `unanswered` ends with the server's first bytes.
    pub(super) async fn carry(
        self,
        client: Inbound,
        server: TcpStream,
        notes: &Notes,
        unanswered: Option<(Attempt, Answer)>,
    ) {
        notes.served(&self.site.name, &self.replica.url);
        debug!(site = %self.site.name, replica = %self.replica.url, "opened a tunnel");
        let open = self.site.open_tunnel(&self.replica.url);
        let idle = self.worker.upstreams.connector().timeouts_for(&self.replica.to).idle;
        let (watch, unanswered) = (Arc::new(self), Mutex::new(unanswered.map(Box::new)));
        let carrying = tunnel::carry(client, server, idle, |passed| {
            if let Some(mut first) = unanswered.lock().take_if(|_| passed.down > 0) {
                first.0.end_at_head(&first.1);
            }
            notes.edit(|story| story.bytes += passed.down as u64);
            watch.on(&open.all, passed);
        });
        open.closing.run_until_cancelled(carrying).await;
    }

    /// Counts bytes, and begins to watch unless another tunnel does.
    fn on(self: &Arc<Self>, tunnels: &Arc<Tunnels>, passed: Passed) {
        tunnels.count(passed);
        if !tunnels.is_watched.swap(true, SeqCst) {
            tokio::spawn(self.clone().run(tunnels.clone()));
        }
    }

    async fn run(self: Arc<Self>, tunnels: Arc<Tunnels>) {
        let mut silence = Silence::new(Instant::now(), self.reader.is_some());
        loop {
            sleep(LOOK_PERIOD).await;
            let counts = tunnels.counts();
            if counts != silence.counts {
                self.on_traffic();
            }
            match silence.on_look(Instant::now(), counts, tunnels.is_owing()) {
                Next::Wait => {}
                Next::Check => self.check(&tunnels).await,
                Next::Rest => {
                    tunnels.is_watched.store(false, SeqCst);
                    // Bytes that came since the look have found it still watched.
                    if tunnels.counts() == counts || tunnels.is_watched.swap(true, SeqCst) {
                        return;
                    }
                }
            }
        }
    }

    fn on_traffic(&self) {
        if self.site.replica_count() > 0 {
            self.worker.directory.used.note_traffic(&self.site);
        }
        match &self.reader {
            Some(reader) => reader.on_use(),
            None => self.site.touch(),
        }
    }

    async fn check(&self, tunnels: &Tunnels) {
        let Self { site, replica, .. } = self;
        let Some((hello, round_trip)) = &self.greeting else { return };
        // A host under a wildcard may have no agent, and is then sent nothing.
        if site.replica_count() == 0 || !self.is_dead(tunnels, hello, *round_trip).await {
            return;
        }
        site.set_health(&replica.url, Some(Failure::Silent));
        // A session is lost by moving, so its replica gets a while to come back.
        let delay = site.failover_delay();
        sleep(delay).await;
        if delay.is_zero() || self.is_dead(tunnels, hello, *round_trip).await {
            debug!(site = %site.name, replica = %replica.url, "closing the tunnels to a dead replica");
            tunnels.close_all();
        }
    }

    async fn is_dead(&self, tunnels: &Tunnels, hello: &[u8], round_trip: Duration) -> bool {
        let replica = &self.replica;
        let received = tunnels.counts().received;
        let answers_first = async {
            match self.reader.as_ref().and_then(|reader| reader.read(&replica.url)) {
                Some(reading) if reading.clone().await => {}
                Some(_) => pending().await,
                None => self.sign_of_life(replica, hello).await,
            }
        };
        let ignores_last = async {
            sleep(FIRST_WAIT + 2 * round_trip).await;
            let limit = LAST_WAIT + 4 * round_trip;
            tunnels.counts().received == received
                && self.has_witness(hello).await
                && timeout(limit, self.sign_of_life(replica, hello)).await.is_err()
        };
        tokio::select! {
            biased;
            () = answers_first => false,
            is_ignored = ignores_last => is_ignored && tunnels.counts().received == received,
        }
    }

    /// Whether another replica answers. If none does, closing would gain nothing.
    async fn has_witness(&self, hello: &[u8]) -> bool {
        let others = self.site.others_than(&self.replica.url);
        let asked = others.iter().take(MAX_WITNESSES).map(|other| self.shake_hands(other, hello));
        let answers = FuturesUnordered::from_iter(asked);
        answers.any(|answer| std::future::ready(answer.is_ok())).await
    }

    /// Completes only if something is there. A refusal counts: a server that is stopping takes no new
    /// connection while it finishes its requests, and a machine that is up resets those of a dead one.
    async fn sign_of_life(&self, replica: &Replica, hello: &[u8]) {
        if let Err(Fault::ConnectTimeout | Fault::ResponseTimeout | Fault::Unroutable) =
            self.shake_hands(replica, hello).await
        {
            pending().await
        }
    }

    async fn shake_hands(&self, replica: &Replica, hello: &[u8]) -> Result<Duration, Fault> {
        let connector = self.worker.upstreams.connector();
        let connecting = connector.tunnel(&replica.to, &self.via);
        let mut server = connecting.await.map_err(|error| error.fault)?;
        hello::greet(&mut server, hello, connector.timeouts.connect).await
    }
}
