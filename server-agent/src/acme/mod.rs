//! Gets this replica's certificate from an ACME authority (RFC 8555), and renews it.
//!
//! This module decides when. `order` talks to the authority through `transport`, `spread` gives each
//! challenge's answer to the other replicas, and `stored` is what outlasts a restart.

mod order;
mod spread;
mod stored;
mod timing;
mod transport;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fareway_formats::address::BaseUrl;
use fareway_formats::units::show_time;
use fareway_support::store::Store;
use parking_lot::Mutex;
use tracing::{info, warn};

use self::order::{Failed, Stage};
pub(crate) use self::spread::{CHALLENGE_PREFIX, PEER_PATH, Spreader};
use self::stored::{FORMAT, Issued, Stored};
pub(crate) use self::transport::Transport;
use crate::listen::certificate::Certificate;
use crate::listen::tls::Certificates;

/// The clock is looked at this often, since a machine may sleep or have its clock set.
const MAX_SLEEP: Duration = Duration::from_secs(60);

pub(crate) struct Config {
    pub(crate) directory: BaseUrl,
    /// The site's, and then the replica's own if it has one.
    pub(crate) names: Vec<String>,
    pub(crate) state_dir: PathBuf,
}

impl Config {
    /// Authorities publish it with no final slash, and some take no other form.
    fn directory_url(&self) -> String {
        format!("{}{}", self.directory.origin(), self.directory.prefix())
    }

    fn file(&self) -> PathBuf {
        self.state_dir.join("acme").join(format!("{}.json", self.names[0]))
    }

    /// The certificate from an earlier run, if there is one. The file is only read.
    pub(crate) fn stored_certificate(&self) -> Option<Certificate> {
        let bytes = std::fs::read(self.file()).ok()?;
        fareway_support::store::decode::<Stored>(&bytes, FORMAT).ok()?.certificate?.load().ok()
    }
}

/// Why the last order failed, for as long as none has succeeded since.
pub(crate) type LastFailure = Mutex<Option<String>>;

pub(crate) struct Acme {
    config: Config,
    store: Store,
    stored: Stored,
    certificates: Arc<Certificates>,
    last_failure: Arc<LastFailure>,
}

impl Acme {
    /// Puts any stored certificate in force. With none, it fails if nothing could be stored, since
    /// each restart would then order again, and soon be refused.
    pub(crate) async fn open(
        config: Config,
        certificates: Arc<Certificates>,
        last_failure: Arc<LastFailure>,
    ) -> Result<Self, String> {
        let file = config.file();
        let (store, mut stored) = Store::open::<Stored>(file.clone(), FORMAT);
        stored.use_directory(config.directory_url());
        match stored.certificate.as_ref().map(Issued::load) {
            Some(Ok(certificate)) => certificates.ordered.store(Some(Arc::new(certificate))),
            Some(Err(cause)) => warn!(file = %file.display(), "{cause}; ordering another"),
            None => {}
        }
        let is_storable = async || store.is_writable() && store.save(stored.clone()).await;
        if certificates.ordered.load().is_none() && !is_storable().await {
            return Err(format!("{} cannot be used; the warning before says why", file.display()));
        }
        Ok(Self { config, store, stored, certificates, last_failure })
    }

    pub(crate) async fn run(&mut self, transport: &Transport, spreader: &Spreader) {
        let mut not_before = SystemTime::now();
        let mut backoff = timing::Backoff::default();
        loop {
            let due = self.renewal_time().max(self.stored.attempts.earliest(not_before));
            while let Ok(wait) = due.duration_since(SystemTime::now()) {
                tokio::time::sleep(wait.min(MAX_SLEEP)).await;
            }
            let mut outcome = self.order(transport, spreader).await;
            // An authority that has forgotten the account is answering, so there is nothing to wait for.
            if outcome.as_ref().is_err_and(|failed| failed.is("accountDoesNotExist")) {
                self.stored.account = None;
                outcome = self.order(transport, spreader).await;
            }
            let pause = match outcome {
                Ok(()) => {
                    backoff = timing::Backoff::default();
                    self.stored.attempts = Default::default();
                    *self.last_failure.lock() = None;
                    self.pause_after_success()
                }
                Err(failed) => self.on_failure(&failed, transport.take_retry_after(), &mut backoff),
            };
            spreader.withdraw();
            self.store.save(self.stored.clone()).await;
            not_before = SystemTime::now() + pause;
        }
    }

    /// At once, if there is no certificate for these names from this authority.
    fn renewal_time(&self) -> SystemTime {
        let is_current = |issued: &&Issued| {
            issued.names == self.config.names && issued.directory == self.stored.directory
        };
        let issued = self.stored.certificate.as_ref().filter(is_current);
        let renewal = issued.zip(self.certificates.ordered.load_full());
        renewal.map_or(SystemTime::UNIX_EPOCH, |(issued, certificate)| {
            timing::renewal_time(&certificate, issued.jitter)
        })
    }

    /// With a wrong clock, a new certificate can look due at once, which must not order without end.
    fn pause_after_success(&self) -> Duration {
        self.certificates.ordered.load().as_ref().map_or(Duration::ZERO, |new| new.life() / 3)
    }

    async fn order(&mut self, transport: &Transport, spreader: &Spreader) -> Result<(), Failed> {
        let account = order::account(transport, &mut self.stored).await?;
        self.store.save(self.stored.clone()).await;
        let (chain, key) = order::certificate(&account, &self.config.names, spreader).await?;
        let issued = Issued {
            directory: self.stored.directory.clone(),
            names: self.config.names.clone(),
            jitter: rand::random(),
            chain,
            key,
        };
        let certificate = issued.load().map_err(|cause| Failed::new(Stage::Ordered, cause))?;
        self.stored.certificate = Some(issued);
        // Stored first, so that whoever sees it served can restart the agent.
        self.store.save(self.stored.clone()).await;
        let description = certificate.describe(SystemTime::now());
        self.certificates.ordered.store(Some(Arc::new(certificate)));
        info!("got a certificate: {description}");
        Ok(())
    }

    /// Returns the pause before the next attempt.
    fn on_failure(
        &mut self,
        failed: &Failed,
        retry_after: Option<Duration>,
        backoff: &mut timing::Backoff,
    ) -> Duration {
        let is_counted = failed.stage == Stage::Ordered;
        self.stored.attempts.on_failure(SystemTime::now(), is_counted, retry_after);
        let pause = backoff.next(is_counted || failed.is("rateLimited"));
        let pause = pause.max(retry_after.unwrap_or_default());
        let advice = match failed.is("rateLimited") && self.config.names.len() == 1 {
            true => " (replicas share a limit unless each has a host name in --advertise)",
            false => "",
        };
        let cause = format!("{}{advice}", failed.cause);
        let names = self.config.names.join(", ");
        warn!(
            "cannot get a certificate for {names}: {cause}; trying again in {}",
            show_time(pause.as_secs_f64())
        );
        *self.last_failure.lock() = Some(cause);
        pause
    }
}
