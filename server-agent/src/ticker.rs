//! Brings rates, monitors, the policy and the surcharge up to date, ten times a second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::MissedTickBehavior;

use crate::agent::Agent;
use crate::monitor::{Monitor, Readings};
use crate::pool::Surcharge;

const TICK: Duration = Duration::from_millis(100);
/// Seconds over which the load that peers are told is averaged.
const LOAD_MEMORY: f64 = 0.5;

pub(crate) async fn run(agent: Arc<Agent>, mut monitors: Vec<(&'static str, Box<dyn Monitor>)>) {
    let (mut ticks, mut last, mut surcharge) =
        (tokio::time::interval(TICK), Instant::now(), Surcharge::default());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut last, now);
        let seconds = elapsed.as_secs_f64();

        let factor = surcharge.on_tick(seconds, agent.meter.requests(), agent.meter.degraded());
        if factor != agent.advert.terms().surcharge {
            agent.advert.change(|terms| terms.surcharge = factor);
        }
        agent.meter.on_tick(now, agent.traffic.bytes_sent());
        agent.queue.set_degraded(factor > 1.0);
        let load = agent.peers.mix.load(&agent);
        let mut mean_load = agent.mean_load.lock();
        *mean_load += (load - *mean_load) * (seconds / LOAD_MEMORY).min(1.0);
        drop(mean_load);
        agent.tree.load().hosts.values().for_each(|host| host.on_tick(seconds));

        let read = |(name, monitor): &mut (&str, Box<dyn Monitor>)| {
            (name.to_string(), monitor.utilisation().max(0.0))
        };
        let mut readings = Readings(monitors.iter_mut().map(read).collect());
        readings.0.extend(
            agent.cap().map(|cap| (Readings::BANDWIDTH.into(), agent.meter.rates().bytes / cap)),
        );
        agent.policy.on_tick(elapsed, &readings);
        *agent.readings.lock() = readings;
    }
}
