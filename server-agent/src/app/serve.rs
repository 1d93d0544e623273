//! The agent's life: starting, reloading, handing over, and leaving before it drains.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::tasks;
use fareway_proxy::{Limits, Listener, ProxyProtocol, Server, Traffic, Upstreams};
use fareway_support::program::{Failure, Launch};
use fareway_support::signals::{Signal, Signals};
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::{debug, error, info, warn};

use super::extensions::Chosen;
use super::parts::Parts;
use super::pipeline::Pipeline;
use super::ticker;
use crate::acme::{Acme, Transport};
use crate::backend::{self, stall};
use crate::listen::client_authorities::ClientAuthorities;
use crate::listen::tls::Certificates;
use crate::listen::upgrade::Listeners;
use crate::load::Link;
use crate::peers::packets::{self, Handoff};
use crate::peers::{Gossip, Mode, Peers};
use crate::pool::balancers::AgentChecks;
use crate::pool::membership::{self, Membership};
use crate::rescue::Driver;
use crate::settings::{Settings, validation};
use crate::status::Admin;
use crate::vfs::{Manifests, Source};

/// All that must be told when the agent reloads or stops.
struct Running {
    parts: Arc<Parts>,
    server: Arc<Server<Pipeline>>,
    admin: Server<Admin>,
    manifests: watch::Sender<Vec<Source>>,
    membership: Membership,
    /// The tasks that speak for this replica: to peers, to balancers and to its ACME authority.
    announcers: Vec<JoinHandle<()>>,
    agent_checks: Arc<AgentChecks>,
    rescue: Option<Arc<Driver>>,
    handoff: Option<Handoff>,
}

/// Why the agent ends, and how long its clients get to finish.
enum Ending {
    Stopped(Duration),
    /// Nobody waits for the exit, so even idle WebSockets are kept.
    Replaced(Duration),
}

pub(super) async fn run(mut launch: Launch<Settings>, chosen: Chosen) -> Result<(), Failure> {
    let mut signals = Signals::listen()?;
    let mut ports = Listeners::inherit()?;
    let mut running = Running::start(&launch, chosen, &mut ports).await?;
    ports.announce();
    let ending = loop {
        match signals.next().await {
            Signal::Reload => running.reload(&mut launch),
            Signal::Upgrade if running.handoff.is_some() => {
                error!("--plain-clients packets needs a restart to upgrade")
            }
            Signal::Upgrade => match ports.hand_over(&running.note()).await {
                Ok(successor) => {
                    info!(successor, "handed over; finishing the requests in progress");
                    running.stop_announcing().await;
                    break Ending::Replaced(launch.settings.upgrade_timeout);
                }
                Err(error) => {
                    error!("the new program did not take over, so this one carries on: {error}")
                }
            },
            Signal::Stop => {
                info!("stopping: leaving the pool, then finishing the requests in progress");
                break Ending::Stopped(launch.settings.drain_timeout);
            }
        }
    };
    // These are duplicates of the listeners, and would keep the ports open with nobody accepting.
    drop(ports);
    let traffic = running.parts.replica.load.traffic.clone();
    let access_log = running.parts.access_log.clone();
    tokio::select! {
        () = running.stop(ending) => {}
        () = signals.stop() => {}
    }
    if traffic.unfinished() > 0 {
        warn!(unfinished = traffic.unfinished(), "stopped with requests in progress");
    }
    access_log.flush();
    Ok(())
}

fn as_is(_: &socket2::Socket) -> io::Result<()> {
    Ok(())
}

/// The public listeners, `--listen` first.
fn bind(
    settings: &Settings,
    ports: &mut Listeners,
    certificates: &Arc<Certificates>,
) -> Result<Vec<Listener>, Failure> {
    let interface =
        settings.interface.as_deref().filter(|_| settings.plain_clients == Mode::Packets);
    let prepare = |socket: &_| {
        interface.map_or(Ok(()), |interface| packets::prepare_listener(socket, interface))
    };
    let mut listeners = vec![ports.bind(settings.listen, "--listen", prepare)?];
    if settings.has_tls() {
        let listener = match settings.tls_listen {
            Some(address) => ports.bind(address, "--tls-listen", as_is)?,
            None => listeners.remove(0),
        };
        let clients = settings.client_ca.as_deref().map(ClientAuthorities::load).transpose();
        listeners.push(listener.with_tls(certificates.acceptor(clients.map_err(Failure::usage)?)));
    }
    Ok(listeners)
}

impl Running {
    async fn start(
        launch: &Launch<Settings>,
        chosen: Chosen,
        ports: &mut Listeners,
    ) -> Result<Self, Failure> {
        let settings = &launch.settings;
        let certificates = Certificates::load(settings.certificate_files());
        let certificates = Arc::new(certificates.map_err(Failure::usage)?);
        let listeners = bind(settings, ports, &certificates)?;
        let admin_listener = ports.bind(settings.admin, "--admin", as_is)?;
        let checks = settings
            .agent_check
            .map(|address| ports.bind(address, "--agent-check", as_is))
            .transpose()?;
        let address = listeners[0].address();
        let admin_address = admin_listener.address();
        let mut connector = settings.connector(listeners.iter().map(Listener::address).collect());
        if settings.client_ca.is_some() {
            connector.roots = connector.roots.presenting(certificates.clone());
        }
        let upstreams = Upstreams::new(connector.clone());

        let parts =
            Parts::new(settings, chosen.policy, certificates, address, launch.threads).await;
        let parts = Arc::new(parts.map_err(Failure::runtime)?);
        let replica = &parts.replica;
        let acme = open_acme(launch, &parts).await?;
        validation::warnings(settings).iter().for_each(|warning| warn!("{warning}"));
        let opened =
            parts.access_log.open(settings.access_log.as_deref(), settings.access_log_format);
        opened.map_err(|error| launch.reject("access-log", error))?;
        let mut sources = Manifests::new(&settings.manifest, &upstreams).at_start();
        sources.load(&parts.tree).await.map_err(Failure::Usage)?;
        let (manifests, reloads) = watch::channel(Vec::new());
        let watched = (sources, parts.tree.clone(), reloads);
        tasks::spawn("manifests", watched, |(sources, tree, reloads)| {
            Box::pin(sources.watch(tree, reloads))
        });
        tasks::spawn("ticker", (parts.clone(), chosen.monitors), |(parts, monitors)| {
            Box::pin(ticker::run(parts, monitors))
        });
        tasks::spawn("link", replica.load.clone(), |load| {
            Box::pin(OptionFuture::from(load.link.as_ref().map(Link::run)).map(drop))
        });
        if let (Some(backend), Ok(known)) =
            (&*parts.backend.load(), serde_json::from_str(&ports.note))
        {
            backend.inherit(&known, &replica.load.queue);
        }
        backend::watch(&parts.backend, &upstreams).await;
        let watched = (parts.backend.clone(), replica.clone(), upstreams.clone());
        tasks::spawn("stalls", watched, |(backend, replica, upstreams)| {
            Box::pin(stall::watch(
                backend,
                &replica.load,
                || replica.has_client_agents(),
                upstreams,
            ))
        });

        let limits = Limits {
            connections: settings.max_connections,
            idle: settings.idle_timeout,
            unread_bytes: settings.buffer_memory,
        };
        let pipeline = || parts.pipeline(connector.clone());
        let server = Arc::new(Server::start(&replica.load.traffic, limits, pipeline)?);
        let handoff = start_handoff(&parts.peers, settings, address.port())?;
        // Peers send to the port that is advertised.
        let is_tls = replica.url().is_some_and(|url| url.origin().is_tls());
        let advertised = listeners.last().filter(|_| is_tls).map_or(address, Listener::address);
        let mut announcers =
            Vec::from_iter(start_gossip(&parts.peers, settings, advertised, &upstreams)?);
        let agent_checks = Arc::<AgentChecks>::default();
        if let Some(listener) = checks {
            announcers.push(agent_checks.answer(replica.clone(), listener)?);
        }
        let proxy_protocol = settings.proxy_protocol.then(|| proxy_protocol(&parts));
        for listener in listeners {
            server.listen(listener.with_proxy_protocol(proxy_protocol.clone()))?;
        }
        let admin = Server::start(&Traffic::new(1), Limits::default(), || parts.admin())?;
        admin.listen(admin_listener)?;
        let membership = join_pool(&parts, settings, &upstreams);
        if settings.has_tls() {
            tasks::spawn("certificates", parts.certificates.clone(), |all| Box::pin(all.watch()));
        }
        announcers.extend(acme.map(|acme| {
            let state = (acme, Transport::new(upstreams.clone()), parts.spreader.clone());
            tasks::spawn("ACME", state, |(acme, transport, spreader)| {
                Box::pin(acme.run(transport, spreader))
            })
        }));
        let rescue = start_rescue(&parts, settings, &server, &upstreams);
        info!(%address, admin = %admin_address, "listening");
        Ok(Self {
            parts,
            server,
            admin,
            manifests,
            membership,
            announcers,
            agent_checks,
            rescue,
            handoff,
        })
    }

    /// What a successor is told.
    fn note(&self) -> String {
        let queue = &self.parts.replica.load.queue;
        let known = self.parts.backend.load().as_ref().map(|backend| backend.known(queue));
        serde_json::to_string(&known).unwrap_or_default()
    }

    /// Manifests and the access log are opened again even when the settings are bad.
    fn reload(&self, launch: &mut Launch<Settings>) {
        if launch.reload() {
            self.parts.configure(&launch.settings);
        }
        self.manifests.send_replace(launch.settings.manifest.clone());
        if let Err(error) = self
            .parts
            .access_log
            .open(launch.settings.access_log.as_deref(), launch.settings.access_log_format)
        {
            error!("the access log cannot be opened again: {error}");
        }
    }

    /// After an upgrade the new process speaks for the replica. This one must not tell the manager,
    /// peers or balancers that it is stopping, or they would drop the replica.
    async fn stop_announcing(&mut self) {
        self.membership.abandon();
        self.parts.peers.on_replaced();
        self.announcers.iter().for_each(JoinHandle::abort);
        self.admin.drain(Duration::ZERO).await;
    }

    async fn stop(self, ending: Ending) {
        self.parts.replica.readiness.stop();
        let rescue = OptionFuture::from(self.rescue.map(Driver::stop));
        tokio::join!(self.membership.leave(), rescue, self.parts.peers.give_notice());
        match ending {
            Ending::Replaced(limit) => drop(self.server.drain_with_upgraded(limit).await),
            Ending::Stopped(limit) => {
                self.agent_checks.give_notice().await;
                let handed_off = OptionFuture::from(self.handoff.as_ref().map(Handoff::drained));
                let _ =
                    tokio::join!(self.server.drain(limit), tokio::time::timeout(limit, handed_off));
            }
        }
    }
}

/// `None` without `--acme`.
async fn open_acme(launch: &Launch<Settings>, parts: &Parts) -> Result<Option<Acme>, Failure> {
    let Some(config) = launch.settings.acme()? else { return Ok(None) };
    let opened = Acme::open(config, parts.certificates.clone(), parts.acme_failure.clone()).await;
    parts.check_certificate();
    opened.map(Some).map_err(|cause| launch.reject("state-dir", cause))
}

fn proxy_protocol(parts: &Parts) -> Arc<ProxyProtocol> {
    let trusted = parts.trusted_proxies.clone();
    Arc::new(ProxyProtocol::new(move |ip| trusted.load().iter().any(|net| net.contains(&ip))))
}

fn join_pool(parts: &Parts, settings: &Settings, upstreams: &Upstreams) -> Membership {
    let config = membership::Config {
        managers: settings.manager.clone(),
        token: settings.token_file.clone().unwrap_or_default(),
        grace: settings.manager_grace,
        has_agent_check: settings.agent_check.is_some(),
        load_metrics: parts.load_metrics.clone(),
    };
    Membership::start(config, &parts.replica, &parts.last_report, upstreams)
}

fn start_rescue(
    parts: &Parts,
    settings: &Settings,
    server: &Arc<Server<Pipeline>>,
    upstreams: &Upstreams,
) -> Option<Arc<Driver>> {
    let community = parts.community.clone()?;
    // Weak, since the server's stages hold the rescuer.
    let server = Arc::downgrade(server);
    community.rescuer.serve_ports_with(move |listener, closed| {
        server.upgrade().ok_or(io::ErrorKind::NotConnected)?.listen_until(listener, closed)
    });
    Some(Driver::start(community, &parts.replica, upstreams, settings.max_connections))
}

/// `None` unless the settings ask for packets. `port` is the listener's.
fn start_handoff(
    peers: &Arc<Peers>,
    settings: &Settings,
    port: u16,
) -> io::Result<Option<Handoff>> {
    let own = settings.advertise.as_ref().and_then(|url| url.origin().ip());
    match (settings.plain_clients, &settings.interface, own) {
        (Mode::Packets, Some(interface), Some(IpAddr::V4(own))) => {
            Handoff::start(peers, interface, SocketAddrV4::new(own, port)).map(Some)
        }
        _ => Ok(None),
    }
}

fn start_gossip(
    peers: &Arc<Peers>,
    settings: &Settings,
    address: SocketAddr,
    upstreams: &Upstreams,
) -> io::Result<Option<JoinHandle<()>>> {
    let could_have_peers = settings.token_file.is_some()
        || address.ip().is_loopback()
        || settings.plain_clients != Mode::Local
        || !settings.replica.is_empty();
    if !could_have_peers {
        return Ok(None);
    }
    match Gossip::bind(peers, address, settings.peer_multicast, upstreams) {
        Ok(gossip) => Ok(gossip.map(Gossip::start)),
        // Only peers would miss it, and this agent may well have none.
        Err(error) if settings.plain_clients == Mode::Local => {
            debug!("peers cannot ask for this agent's load: {error}");
            Ok(None)
        }
        Err(error) => Err(io::Error::new(
            error.kind(),
            format!("cannot listen for peers on UDP {address}: {error}"),
        )),
    }
}
