//! Builds the agent's parts from its settings, and gives each stage those that it uses.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use fareway_formats::address::Origin;
use fareway_proxy::{Connector, Traffic, Upstreams, Via};
use fareway_support::access_log::AccessLog;

use super::pipeline::Pipeline;
use crate::acme::{LastFailure, Spreader};
use crate::backend::{Backend, CurrentBackend, Readiness};
use crate::buffers::{Disk, Memory};
use crate::listen::certificate::Validity;
use crate::listen::tls::Certificates;
use crate::load::Load;
use crate::peers::Peers;
use crate::policy::Policy;
use crate::pool::balancers::LoadMetrics;
use crate::pool::membership::LastReport;
use crate::pool::{Advert, LocalReplica};
use crate::request::forwarded::TrustedProxies;
use crate::request::priority::{CurrentPriorities, Priorities};
use crate::rescue::{AddressUnknown, Community, Inbox};
use crate::settings::Settings;
use crate::stages;
use crate::status::{Admin, Recorder, StatusHosts};
use crate::vfs::CurrentTree;

/// What all workers and background tasks share. Only the wiring holds all of it.
pub(super) struct Parts {
    pub(super) replica: LocalReplica,
    pub(super) backend: Arc<CurrentBackend>,
    pub(super) tree: Arc<CurrentTree>,
    pub(super) policy: Arc<dyn Policy>,
    pub(super) peers: Arc<Peers>,
    /// These two are `None` without `--community`.
    pub(super) community: Option<Arc<Community>>,
    inbox: Option<Arc<Inbox>>,
    pub(super) load_metrics: Arc<LoadMetrics>,
    pub(super) last_report: Arc<LastReport>,
    pub(super) access_log: Arc<AccessLog>,
    pub(super) recorder: Arc<Recorder>,
    pub(super) certificates: Arc<Certificates>,
    pub(super) acme_failure: Arc<LastFailure>,
    pub(super) spreader: Spreader,
    /// Whether the agent ends TLS itself for the address that it advertises.
    needs_certificate: bool,
    redirect_to: Option<Origin>,
    checks_clients: bool,
    buffer_memory: Arc<Memory>,
    buffer_disk: Arc<Disk>,
    via: Arc<Via>,
    pub(super) trusted_proxies: Arc<TrustedProxies>,
    priorities: Arc<CurrentPriorities>,
    status_hosts: Arc<StatusHosts>,
}

impl Parts {
    /// The parts of an agent with this many `workers`, whose main listener is `bound` there.
    pub(super) async fn new(
        settings: &Settings,
        policy: Arc<dyn Policy>,
        certificates: Arc<Certificates>,
        bound: SocketAddr,
        workers: usize,
    ) -> Result<Self, AddressUnknown> {
        let backend = Arc::<CurrentBackend>::default();
        let load = Load::new(Traffic::new(workers), settings.queue_time, settings.bandwidth_cap);
        let replica = LocalReplica {
            identity: settings.identity(bound),
            advert: Arc::new(Advert::new(&settings.fixed_advert(), !settings.manager.is_empty())),
            readiness: Arc::new(Readiness::new(backend.clone())),
            load: Arc::new(load),
            connections: Arc::default(),
            challenges: Arc::default(),
        };
        let community = match settings.rescue(bound) {
            Some(config) => Some(Arc::new(Community::new(config, &replica).await?)),
            None => None,
        };
        let inbox = |community| Arc::new(Inbox::new(community, replica.readiness.clone()));
        let parts = Self {
            peers: Arc::new(Peers::new(settings.peers(), replica.clone())),
            inbox: community.clone().map(inbox),
            community,
            certificates,
            acme_failure: Arc::default(),
            spreader: Spreader {
                replica: replica.clone(),
                token: settings.token_file.clone().unwrap_or_default(),
                is_managed: !settings.manager.is_empty(),
            },
            needs_certificate: settings.has_tls()
                && replica.url().is_some_and(|url| url.origin().is_tls()),
            redirect_to: settings.site_over_tls().filter(|_| settings.redirect_http),
            checks_clients: settings.client_ca.is_some(),
            replica,
            backend,
            tree: Arc::default(),
            policy,
            load_metrics: Arc::default(),
            last_report: Arc::default(),
            access_log: Arc::default(),
            recorder: Arc::default(),
            buffer_memory: Arc::new(Memory::new(settings.buffer_memory)),
            buffer_disk: Arc::new(Disk::new(settings.temporary_dir(), settings.buffer_disk)),
            via: Arc::new(Via::unique()),
            trusted_proxies: Arc::default(),
            priorities: Arc::default(),
            status_hosts: Arc::default(),
        };
        parts.configure(settings);
        parts.check_certificate();
        Ok(parts)
    }

    /// Applies the reloadable settings, at the start and on each reload. Manifests and the access
    /// log are read again by `Running::reload`.
    pub(super) fn configure(&self, settings: &Settings) {
        let old = self.backend.load_full();
        let backend = |address| {
            let new = Backend::new(address, settings.health_check());
            Arc::new(old.as_deref().into_iter().fold(new, Backend::after))
        };
        self.backend.store(settings.backend.clone().map(backend));
        self.replica.readiness.set_dispatcher(settings.is_dispatcher());
        self.replica.load.set_stated_capacity(settings.capacity);
        self.replica.advert.reconfigure(&settings.fixed_advert());
        self.peers.set_max_load(settings.max_load);
        self.load_metrics.switch(settings.load_metrics);
        self.trusted_proxies.store(Arc::new(settings.trust_forwarded.clone()));
        self.priorities.store(Arc::new(Priorities::new(&settings.shed_last, &settings.shed_first)));
        self.status_hosts.store(Arc::new(settings.status_host.clone()));
    }

    /// Keeps the replica off the list while clients could not verify it.
    pub(super) fn check_certificate(&self) {
        if self.needs_certificate {
            let validity =
                self.replica.certificate(&self.certificates).map(|c| c.validity(SystemTime::now()));
            self.replica
                .readiness
                .set_lacks_certificate(validity.is_none_or(|v| v == Validity::Expired));
        }
    }

    /// One worker's stages, which share that worker's upstream connections.
    pub(super) fn pipeline(&self, connector: Connector) -> Pipeline {
        let LocalReplica { advert, load, readiness, .. } = &self.replica;
        let timeouts = connector.timeouts;
        let upstreams = Upstreams::new(connector);
        let origin = self.community.as_ref().map(|community| community.origin.clone());
        let rescuer = self.community.as_ref().map(|community| community.rescuer.clone());
        Pipeline {
            identify: stages::Identify {
                signer: self.peers.signer(),
                origin: origin.clone(),
                trusted_proxies: self.trusted_proxies.clone(),
                priorities: self.priorities.clone(),
            },
            serve_guest: stages::ServeGuest { rescuer, upstreams: upstreams.clone() },
            hand_back: stages::HandBack { load: load.clone(), readiness: readiness.clone() },
            own_routes: stages::OwnRoutes {
                replica: self.replica.clone(),
                spreader: self.spreader.clone(),
                peers: self.peers.clone(),
                inbox: self.inbox.clone(),
                upstreams: upstreams.clone(),
            },
            turn_away: stages::TurnAway {
                load: load.clone(),
                advert: advert.clone(),
                readiness: readiness.clone(),
            },
            gather: stages::Gather {
                memory: self.buffer_memory.clone(),
                idle: timeouts.idle.min(timeouts.response),
            },
            prepare: stages::Prepare { via: self.via.clone() },
            require_tls: stages::RequireTls {
                site: self.redirect_to.clone(),
                needs_certificate: self.checks_clients,
            },
            retire: stages::Retire { connections: self.replica.connections.clone() },
            pass_to_peer: stages::PassToPeer {
                replica: self.replica.clone(),
                peers: self.peers.clone(),
                signer: self.peers.signer(),
                upstreams: upstreams.clone(),
            },
            send_to_rescuer: stages::SendToRescuer {
                origin,
                advert: advert.clone(),
                load: load.clone(),
            },
            choose_version: stages::ChooseVersion {
                tree: self.tree.clone(),
                policy: self.policy.clone(),
                backend: self.backend.clone(),
                load: load.clone(),
            },
            admit: stages::Admit { load: load.clone() },
            ask_backend: stages::AskBackend {
                backend: self.backend.clone(),
                load: load.clone(),
                upstreams,
            },
            advertise: stages::Advertise {
                advert: advert.clone(),
                load: load.clone(),
                load_metrics: self.load_metrics.clone(),
                peers: self.peers.clone(),
            },
            pace: stages::Pace { load: load.clone() },
            record: stages::Record {
                access_log: self.access_log.clone(),
                load: load.clone(),
                disk: self.buffer_disk.clone(),
            },
        }
    }

    /// The handler of the admin port.
    pub(super) fn admin(&self) -> Admin {
        Admin {
            replica: self.replica.clone(),
            backend: self.backend.clone(),
            tree: self.tree.clone(),
            policy: self.policy.clone(),
            peers: self.peers.clone(),
            community: self.community.clone(),
            last_report: self.last_report.clone(),
            recorder: self.recorder.clone(),
            certificates: self.certificates.clone(),
            acme_failure: self.acme_failure.clone(),
            hosts: self.status_hosts.clone(),
        }
    }
}
