//! The agent's life: starting, reloading, and leaving before it drains.

use std::sync::Arc;

use fareway_shared::program::{Failure, Launch};
use fareway_shared::proxy::{Limits, Listener, Server, Traffic, Upstreams};
use fareway_shared::signals::{Signal, Signals};
use tracing::{error, info, warn};

use crate::agent::Agent;
use crate::extensions::Chosen;
use crate::front::Front;
use crate::pool::Membership;
use crate::settings::Settings;
use crate::status::Admin;
use crate::tls::Certificate;
use crate::vfs::Manifests;
use crate::{backend, ticker};

pub(crate) async fn run(launch: Launch<Settings>, chosen: Chosen) -> Result<(), Failure> {
    let settings = &launch.settings;
    let mut signals = Signals::listen()?;
    let mut listeners = vec![Listener::bind(settings.listen, "--listen")?];
    if let Some(files) = settings.certificate_files() {
        let acceptor = Certificate::load(files).map_err(Failure::usage)?.keep_fresh();
        let listener = match settings.tls_listen {
            Some(address) => Listener::bind(address, "--tls-listen")?,
            None => listeners.remove(0),
        };
        listeners.push(listener.with_tls(acceptor));
    }
    let admin_listener = Listener::bind(settings.admin, "--admin")?;
    let (address, admin_address) = (listeners[0].address(), admin_listener.address());
    let connector = settings.connector(listeners.iter().map(Listener::address).collect());
    let upstreams = Upstreams::new(connector.clone());

    let agent =
        Arc::new(Agent::new(settings, chosen.policy, address, Traffic::new(launch.threads)));
    agent
        .access_log
        .open(settings.access_log.as_deref())
        .map_err(|error| launch.reject("access-log", error))?;
    let mut manifests = Manifests::new(&settings.manifest, &upstreams);
    manifests.load(&agent.tree).await.map_err(Failure::Usage)?;
    let (reload_manifests, reloads) = tokio::sync::watch::channel(Vec::new());
    tokio::spawn(manifests.watch(agent.tree.clone(), reloads));
    tokio::spawn(ticker::run(agent.clone(), chosen.monitors));
    backend::watch(&agent, &upstreams).await;

    let limits = Limits { connections: settings.max_connections, idle: settings.idle_timeout };
    let server =
        Server::start(&agent.traffic, limits, || Front::new(agent.clone(), connector.clone()))?;
    listeners.into_iter().try_for_each(|listener| server.listen(listener))?;
    let admin = Server::start(&Traffic::new(1), Limits::default(), || Admin(agent.clone()))?;
    admin.listen(admin_listener)?;
    let membership = Membership::start(&agent, settings, &upstreams);
    info!(%address, admin = %admin_address, "listening");

    while signals.next().await == Signal::Reload {
        reload_manifests.send_replace(settings.manifest.clone());
        if let Err(error) = agent.access_log.open(settings.access_log.as_deref()) {
            error!("the access log cannot be opened again: {error}");
        }
    }

    info!("stopping: leaving the pool, then finishing the requests in progress");
    agent.stop();
    let finish = async {
        membership.leave().await;
        server.drain(settings.drain_timeout).await
    };
    let unfinished = tokio::select! {
        unfinished = finish => unfinished,
        () = signals.stop() => agent.traffic.requests_in_progress(),
    };
    if unfinished > 0 {
        warn!(unfinished, "stopped with requests in progress");
    }
    Ok(())
}
