//! The agent's life: starting, reloading, and leaving before it drains.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use fareway_shared::program::{Failure, Launch};
use fareway_shared::proxy::{Limits, Listener, Server, Traffic, Upstreams};
use fareway_shared::signals::{Signal, Signals};
use tokio::sync::watch;
use tracing::{debug, error, info, warn};

use crate::agent::Agent;
use crate::extensions::Chosen;
use crate::front::Front;
use crate::peers::packets::{self, Handoff};
use crate::peers::{Gossip, Mode};
use crate::pool::Membership;
use crate::rescue::{Driver, Rescue};
use crate::settings::Settings;
use crate::status::Admin;
use crate::tls::Certificate;
use crate::vfs::{Manifests, Source};
use crate::{backend, ticker};

/// All that must be told when the agent reloads or stops.
struct Running {
    agent: Arc<Agent>,
    server: Arc<Server<Front>>,
    _admin: Server<Admin>,
    manifests: watch::Sender<Vec<Source>>,
    membership: Membership,
    rescue: Option<Arc<Driver>>,
    handoff: Option<Handoff>,
}

pub(crate) async fn run(launch: Launch<Settings>, chosen: Chosen) -> Result<(), Failure> {
    let mut signals = Signals::listen()?;
    let running = Running::start(&launch, chosen).await?;
    while signals.next().await == Signal::Reload {
        running.reload(&launch.settings);
    }
    info!("stopping: leaving the pool, then finishing the requests in progress");
    let traffic = running.agent.traffic.clone();
    tokio::select! {
        () = running.stop(&launch.settings) => {}
        () = signals.stop() => {}
    }
    if traffic.requests_in_progress() > 0 {
        warn!(unfinished = traffic.requests_in_progress(), "stopped with requests in progress");
    }
    Ok(())
}

/// The public listeners, `--listen` first.
fn bind(settings: &Settings) -> Result<Vec<Listener>, Failure> {
    let interface =
        settings.interface.as_deref().filter(|_| settings.plain_clients == Mode::Packets);
    let prepare = |socket: &_| {
        interface.map_or(Ok(()), |interface| packets::prepare_listener(socket, interface))
    };
    let mut listeners = vec![Listener::bind_with(settings.listen, "--listen", prepare)?];
    if let Some(files) = settings.certificate_files() {
        let acceptor = Certificate::load(files).map_err(Failure::usage)?.keep_fresh();
        let listener = match settings.tls_listen {
            Some(address) => Listener::bind(address, "--tls-listen")?,
            None => listeners.remove(0),
        };
        listeners.push(listener.with_tls(acceptor));
    }
    Ok(listeners)
}

impl Running {
    async fn start(launch: &Launch<Settings>, chosen: Chosen) -> Result<Self, Failure> {
        let settings = &launch.settings;
        let (listeners, admin_listener) =
            (bind(settings)?, Listener::bind(settings.admin, "--admin")?);
        let (address, admin_address) = (listeners[0].address(), admin_listener.address());
        let connector = settings.connector(listeners.iter().map(Listener::address).collect());
        let upstreams = Upstreams::new(connector.clone());

        let mut agent = Agent::new(settings, chosen.policy, address, Traffic::new(launch.threads));
        agent.rescue =
            Rescue::new(settings, address).await.map_err(Failure::Runtime)?.map(Arc::new);
        let agent = Arc::new(agent);
        agent
            .access_log
            .open(settings.access_log.as_deref())
            .map_err(|e| launch.reject("access-log", e))?;
        let mut sources = Manifests::new(&settings.manifest, &upstreams);
        sources.load(&agent.tree).await.map_err(Failure::Usage)?;
        let (manifests, reloads) = watch::channel(Vec::new());
        tokio::spawn(sources.watch(agent.tree.clone(), reloads));
        tokio::spawn(ticker::run(agent.clone(), chosen.monitors));
        backend::watch(&agent, &upstreams).await;

        let limits = Limits { connections: settings.max_connections, idle: settings.idle_timeout };
        let server = Arc::new(Server::start(&agent.traffic, limits, || {
            Front::new(agent.clone(), connector.clone())
        })?);
        let handoff = Handoff::start(&agent, settings, address.port())?;
        start_gossip(&agent, settings, address, &upstreams)?;
        listeners.into_iter().try_for_each(|listener| server.listen(listener))?;
        let admin = Server::start(&Traffic::new(1), Limits::default(), || Admin(agent.clone()))?;
        admin.listen(admin_listener)?;
        let membership = Membership::start(&agent, settings, &upstreams);
        let rescue = Driver::start(&agent, settings, &server, &upstreams);
        info!(%address, admin = %admin_address, "listening");
        Ok(Self { agent, server, _admin: admin, manifests, membership, rescue, handoff })
    }

    fn reload(&self, settings: &Settings) {
        self.manifests.send_replace(settings.manifest.clone());
        if let Err(error) = self.agent.access_log.open(settings.access_log.as_deref()) {
            error!("the access log cannot be opened again: {error}");
        }
    }

    async fn stop(self, settings: &Settings) {
        self.agent.stop();
        let rescue = futures_util::future::OptionFuture::from(self.rescue.map(Driver::stop));
        tokio::join!(self.membership.leave(), rescue, self.agent.peers.give_notice());
        self.server.drain(settings.drain_timeout).await;
        if let Some(handoff) = &self.handoff {
            let _ = tokio::time::timeout(settings.drain_timeout, handoff.drained()).await;
        }
    }
}

fn start_gossip(
    agent: &Arc<Agent>,
    settings: &Settings,
    address: SocketAddr,
    upstreams: &Upstreams,
) -> io::Result<()> {
    if settings.manager.is_empty()
        && settings.replica.is_empty()
        && settings.token_file.is_none()
        && !address.ip().is_loopback()
    {
        return Ok(());
    }
    match Gossip::bind(agent, address, settings.peer_multicast, upstreams.connector().clone()) {
        Ok(gossip) => gossip.into_iter().for_each(|gossip| drop(tokio::spawn(gossip.run()))),
        // Only peers would miss it, and this agent may well have none.
        Err(error) if settings.plain_clients == Mode::Local => {
            debug!("peers cannot ask for this agent's load: {error}")
        }
        Err(error) => {
            return Err(io::Error::new(
                error.kind(),
                format!("cannot listen for peers on UDP {address}: {error}"),
            ));
        }
    }
    Ok(())
}
