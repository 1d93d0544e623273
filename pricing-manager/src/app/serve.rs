//! The manager's life: starting, keeping time, reloading and stopping.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ListDate;
use fareway_proxy::tasks;
use fareway_proxy::{Limits, Listener, Server, Traffic};
use fareway_support::control::Receiver;
use fareway_support::program::{self, Failure, Launch};
use fareway_support::signals::Signals;
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use tracing::info;

use crate::api::Api;
use crate::settings::Settings;
use crate::state::State;
use crate::status::Status;
use crate::storage::{Gateway, Role, Storage};

/// Time passes for the state in these steps only, so a pause of the manager's own does not count as
/// its members' silence.
const TICK: Duration = Duration::from_millis(100);
/// Each agent holds a connection open, and a manager may have tens of thousands of agents.
const MAX_CONNECTIONS: usize = 65_536;

pub(super) async fn run(mut launch: Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let mut signals = Signals::listen()?;
    let listener = Listener::bind(settings.listen, "--listen")?;
    let address = listener.address();

    let token = settings.token_file.clone().unwrap_or_default();
    token.warn_if_weak();
    let community_token = settings.community_token_file.clone().unwrap_or(token.clone());
    let receiver = Arc::new(Receiver::new(token));
    let community_receiver = Arc::new(Receiver::new(community_token));
    let mut state = State::new(settings.goals());
    let storage = Arc::new(open_storage(settings, address, &mut state)?);
    let state = Arc::new(Mutex::new(state));
    let status = Arc::new(Status {
        state: state.clone(),
        storage: storage.clone(),
        traffic: Traffic::new(launch.threads),
        hosts: Mutex::new(settings.status_host.clone()),
    });
    let limits = Limits { connections: MAX_CONNECTIONS, ..Limits::default() };
    let server = Server::start(&status.traffic, limits, || Api {
        state: state.clone(),
        storage: storage.clone(),
        status: status.clone(),
        receiver: receiver.clone(),
        community_receiver: community_receiver.clone(),
        upstreams: settings.upstreams(),
    })?;
    server.listen(listener)?;
    info!(%address, "listening");

    let reload = || {
        if launch.reload() {
            state.lock().set_goals(launch.settings.goals());
            launch.settings.status_host.clone_into(&mut status.hosts.lock());
        }
    };
    let parts = (&*state, &*storage);
    let pricing =
        tasks::supervise("prices", parts, |(state, storage)| Box::pin(keep_time(state, storage)));
    let storing =
        tasks::supervise("storage", parts, |(state, storage)| Box::pin(storage.run(state)));
    tokio::select! {
        () = pricing => {}
        () = storing => {}
        () = signals.reload_until_stop(reload) => info!("stopping"),
    }
    storage.close(&state).await;
    Ok(())
}

fn open_storage(
    settings: &Settings,
    bound: SocketAddr,
    state: &mut State,
) -> Result<Storage, Failure> {
    if settings.etcd.is_empty() {
        return Ok(Storage::file(&program::state_dir(settings.state_dir.as_ref())?, state));
    }
    let own = settings.advertise.clone().unwrap_or_else(|| BaseUrl::of_listener(bound));
    let members = settings.etcd.iter().map(|member| member.url.clone()).collect();
    let login = settings.etcd_logins().next().cloned();
    let gateway = Gateway::new(members, login, settings.etcd_upstreams().map_err(Failure::usage)?);
    Ok(Storage::etcd(gateway, &settings.etcd_prefix, own))
}

/// While this manager leads, gives the state its ticks and its rounds of prices. Never returns.
async fn keep_time(state: &Mutex<State>, storage: &Storage) {
    let mut last_round = Instant::now();
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let next_round = last_round + state.lock().goals.interval;
        let is_round = tokio::select! {
            _ = ticks.tick() => false,
            () = sleep_until(next_round) => true,
        };
        if is_round {
            last_round = Instant::now();
        }
        match (storage.role(), is_round) {
            (Role::Leader, true) => state.lock().step(last_round.into_std()),
            (Role::Leader, false) => state.lock().on_tick(TICK, ListDate::now()),
            _ => {}
        }
    }
}
