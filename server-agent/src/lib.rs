//! Fareway's server agent: a reverse proxy that runs beside a web server, tells client agents of
//! the site's replicas and its own load, and keeps the site answering under a crowd.

mod agent;
mod backend;
mod forwarded;
mod front;
mod local;
mod monitor;
mod pool;
mod settings;
mod status;

use std::process::ExitCode;
use std::sync::Arc;

use fareway_shared::program::{self, Failure, Launch};
use fareway_shared::proxy::{Limits, Listener, Server, Traffic, Upstreams};
use fareway_shared::signals::Signals;
use tracing::{info, warn};

use crate::agent::Agent;
use crate::front::Front;
use crate::pool::Membership;
use crate::settings::Settings;
use crate::status::Admin;

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    program::main(async |launch: Launch<Settings>| match launch.arguments.subcommand_name() {
        Some(_) => check(&launch),
        None => serve(launch).await,
    })
}

fn check(launch: &Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let details = match settings.identity(settings.listen) {
        Some(identity) => {
            format!("This is replica {} of the site {}.\n", identity.url, identity.site)
        }
        None => String::new(),
    };
    launch.print_check(&details);
    Ok(())
}

async fn serve(launch: Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let mut signals = Signals::listen()?;
    let listener = Listener::bind(settings.listen, "--listen")?;
    let admin_listener = Listener::bind(settings.admin, "--admin")?;
    let (address, admin_address) = (listener.address(), admin_listener.address());
    let connector = settings.connector(address);
    let upstreams = Upstreams::new(connector.clone());

    let agent = Arc::new(Agent::new(settings, address, Traffic::new(launch.threads)));
    let limits = Limits { connections: settings.max_connections, idle: settings.idle_timeout };
    let server =
        Server::start(&agent.traffic, limits, || Front::new(agent.clone(), connector.clone()))?;
    server.listen(listener)?;
    let admin = Server::start(&Traffic::new(1), Limits::default(), || Admin(agent.clone()))?;
    admin.listen(admin_listener)?;
    tokio::spawn(agent.clone().keep_time());
    backend::watch(&agent, &upstreams).await;
    let membership = Membership::start(&agent, settings, &upstreams);
    info!(%address, admin = %admin_address, "listening");

    signals.stop().await;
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
