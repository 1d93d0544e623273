//! Builds the agent from its settings.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use fareway_formats::address::BaseUrl;
use fareway_proxy::tasks;
use fareway_proxy::{Connector, Limits, Listener, Server, Traffic, Upstreams, Via};
use fareway_support::access_log::AccessLog;
use fareway_support::program::Failure;
use tracing::{info, warn};

use crate::authority::Authority;
use crate::directory::Directory;
use crate::mirrors::{ListSettings, MissingList};
use crate::proxy::{CurrentOptions, Decrypter, Proxy, Served, Worker};
use crate::settings::Settings;
use crate::site::Tunings;
use crate::status::{Recorder, Status};

pub(super) struct Agent {
    pub(super) directory: Arc<Directory>,
    options: Arc<CurrentOptions>,
    pub(super) access_log: Arc<AccessLog>,
    address: SocketAddr,
    lists: ListSettings,
}

/// The agent's ports, which are bound before anything slow is done.
pub(super) struct Ports {
    pub(super) proxy: Listener,
    served: Vec<(Served, Listener)>,
    metrics: Option<Listener>,
}

impl Ports {
    pub(super) fn bind(
        proxy: SocketAddr,
        served: &[Served],
        metrics: Option<SocketAddr>,
    ) -> io::Result<Self> {
        let bind = |served: &Served| {
            let listener = Listener::bind(served.address, "--serve")?;
            Ok((Served { address: listener.address(), ..served.clone() }, listener))
        };
        Ok(Self {
            proxy: Listener::bind(proxy, "--listen")?,
            served: served.iter().map(bind).collect::<io::Result<_>>()?,
            metrics: metrics
                .map(|address| Listener::bind(address, "--metrics-listen"))
                .transpose()?,
        })
    }
}

/// These serve until they are dropped.
pub(super) struct Servers {
    pub(super) proxy: Server<Proxy>,
    _metrics: Option<Server<Status>>,
}

impl Agent {
    /// An agent with no sites yet, which will listen at `address`. It `stores` the lists that it
    /// fetches, or only reads those that are there.
    pub(super) fn new(
        settings: &Settings,
        address: SocketAddr,
        stores: bool,
    ) -> Result<Self, Failure> {
        let connector = settings.connector().map_err(Failure::usage)?;
        let lists = ListSettings {
            upstreams: Upstreams::new(Connector { own: vec![address], ..connector }),
            refresh_every: settings.list_refresh,
            state_dir: fareway_support::program::state_dir(settings.state_dir.as_ref()).ok(),
            stores,
        };
        let upstreams = lists.upstreams.clone();
        let tunings = settings.tunings(settings.decrypted_names());
        Ok(Self {
            directory: Arc::new(Directory::new(tunings.clone(), settings.max_sites, upstreams)),
            options: Arc::new(CurrentOptions::from_pointee(settings.proxy_options(tunings))),
            access_log: Arc::default(),
            address,
            lists,
        })
    }

    /// Opens the access log, or opens it again so that it can be rotated.
    pub(super) fn open_log(&self, settings: &Settings) -> io::Result<()> {
        self.access_log.open(settings.access_log.as_deref(), settings.access_log_format)
    }

    /// Applies the settings that a reload can change. What is known of a site that stays is kept.
    /// The result waits for the lists at URLs, and names those that cannot be had.
    pub(super) fn configure(
        &self,
        settings: &Settings,
    ) -> impl Future<Output = Vec<MissingList>> + use<> {
        let tunings = self.tunings(settings);
        self.options.store(Arc::new(settings.proxy_options(tunings.clone())));
        self.directory.https.configure(&settings.tls_site, &tunings);
        self.directory.learned.configure(tunings, settings.max_sites);
        self.configure_mirrors(settings)
    }

    /// As `configure`, for `--site` alone.
    pub(super) fn configure_mirrors(
        &self,
        settings: &Settings,
    ) -> impl Future<Output = Vec<MissingList>> + use<> {
        let own = BaseUrl::of_listener(self.address);
        let decrypted = &self.directory.decrypted;
        let specs = Vec::from_iter(settings.site.iter().map(|spec| spec.clone().under(decrypted)));
        for (advice, will_fail) in specs.iter().filter_map(|site| site.https_advice(&own)) {
            if will_fail { warn!("{advice}") } else { info!("{advice}") }
        }
        let lists = ListSettings { refresh_every: settings.list_refresh, ..self.lists.clone() };
        self.directory.mirrors.configure(&specs, &self.tunings(settings), &lists)
    }

    /// The names to decrypt stay those of the start, as the authority's do.
    fn tunings(&self, settings: &Settings) -> Tunings {
        settings.tunings(self.directory.decrypted.clone())
    }

    pub(super) fn serve(
        &self,
        settings: &Settings,
        threads: usize,
        ports: Ports,
        authority: Option<Authority>,
    ) -> Result<Servers, Failure> {
        let opened = self.open_log(settings);
        opened.map_err(|error| Failure::usage(format!("--access-log: {error}")))?;
        // A unique name in `Via` finds loops, but also lets sites track a user. Only a parent proxy
        // can send a request back here, so without one the name is the same for everybody.
        let via = Arc::new(if settings.parent_proxy.is_some() {
            Via::unique()
        } else {
            Via::anonymous()
        });
        let traffic = Traffic::new(threads);
        let limits = Limits {
            connections: settings.max_connections,
            idle: settings.idle_timeout,
            ..Limits::default()
        };
        let recorder = Arc::new(Recorder::default());
        tasks::spawn(
            "sampler",
            (recorder.clone(), self.directory.clone()),
            |(recorder, directory)| Box::pin(recorder.run(&directory.used)),
        );
        let decrypter = authority.map(|authority| Arc::new(Decrypter::new(authority)));
        let (served, listeners): (Vec<_>, Vec<_>) = ports.served.into_iter().unzip();
        let mut connector = self.lists.upstreams.connector().clone();
        connector.own.extend(served.iter().map(|served| served.address));
        let (directory, address) = (self.directory.clone(), self.address);
        let status = Status { directory, traffic: traffic.clone(), recorder, address };
        let proxy = Server::start(&traffic, limits, || Proxy {
            worker: Arc::new(Worker {
                directory: self.directory.clone(),
                options: self.options.clone(),
                upstreams: Upstreams::new(connector.clone()),
            }),
            via: via.clone(),
            decrypter: decrypter.clone(),
            served: served.clone(),
            access_log: self.access_log.clone(),
            status: status.clone(),
        })?;
        for (Served { address, name }, listener) in served.iter().zip(listeners) {
            proxy.listen(listener)?;
            info!(%address, site = %name, "serving a site");
        }
        // With a thread of its own, it answers however busy the proxy is.
        let serve_metrics = |listener: Listener| {
            let server = Server::start(&Traffic::new(1), Limits::default(), || status.clone())?;
            info!(address = %listener.address(), "serving health and metrics");
            server.listen(listener).map(|()| server)
        };
        let _metrics = ports.metrics.map(serve_metrics).transpose()?;
        proxy.listen(ports.proxy)?;
        info!(%address, "listening");
        Ok(Servers { proxy, _metrics })
    }
}

/// The failure for lists that cannot be had, if there are any.
pub(super) fn require(missing: &[MissingList]) -> Result<(), Failure> {
    let problems: Vec<String> = missing.iter().map(|list| format!("--site: {list}")).collect();
    if problems.is_empty() { Ok(()) } else { Err(Failure::Usage(problems)) }
}
