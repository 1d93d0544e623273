//! Each control interval: measures, lets the control decide, and sends what it decided.

use std::sync::Arc;
use std::time::Instant;

use fareway_formats::address::{BaseUrl, Scope};
use fareway_proxy::tasks;
use fareway_proxy::{Destination, Upstreams};
use fareway_support::control::Caller;
use futures_util::future::join_all;
use tokio::time::MissedTickBehavior;
use tracing::{debug, info};

use super::community::Community;
use super::control::{Action, Loads, State};
use super::messages::{RescueId, Shutdown, Sos};
use super::presence;
use super::pulse::Watch;
use crate::backend::Readiness;
use crate::load::Load;
use crate::pool::LocalReplica;

pub(crate) struct Driver {
    community: Arc<Community>,
    load: Arc<Load>,
    readiness: Arc<Readiness>,
    upstreams: Upstreams,
    max_connections: usize,
}

/// The bytes that had been sent to clients by a time.
#[derive(Clone, Copy)]
struct Sent {
    at: Instant,
    bytes: u64,
}

impl Driver {
    pub(crate) fn start(
        community: Arc<Community>,
        replica: &LocalReplica,
        upstreams: &Upstreams,
        max_connections: usize,
    ) -> Arc<Self> {
        let driver = Arc::new(Self {
            community,
            load: replica.load.clone(),
            readiness: replica.readiness.clone(),
            upstreams: upstreams.clone(),
            max_connections,
        });
        tasks::spawn("rescue control", driver.clone(), |driver| Box::pin(driver.clone().control()));
        tasks::spawn("registration", driver.clone(), |driver| {
            Box::pin(presence::register(&driver.community, &driver.readiness, &driver.upstreams))
        });
        tasks::spawn("DNS records", driver.clone(), |driver| {
            Box::pin(presence::keep_records(&driver.community, &driver.readiness))
        });
        driver
    }

    /// Ends every rescue and removes this agent's DNS records.
    pub(crate) async fn stop(self: Arc<Self>) {
        let actions = self.community.decide(|control| control.stop());
        join_all(actions.into_iter().map(|action| self.clone().act(action))).await;
        if let Some(dns) = &self.community.dns {
            dns.publish(Default::default).await;
        }
    }

    async fn control(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(self.community.member.interval);
        let mut last = Sent { at: Instant::now(), bytes: 0 };
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.tick().await;
        // An alarm is heeded once between ticks, so that a traffic spike cannot keep this loop busy.
        let mut may_hurry = true;
        loop {
            let is_alarm = tokio::select! {
                biased;
                _ = ticks.tick() => false,
                () = self.community.origin.alarm.notified(), if may_hurry => true,
            };
            if self.readiness.is_stopping() {
                return;
            }
            may_hurry = !is_alarm;
            let loads = (!is_alarm).then(|| self.measure(&mut last));
            let actions = self.community.decide(|control| {
                if control.state() != State::Sos {
                    self.community.origin.update_site();
                }
                match &loads {
                    Some(loads) => control.on_interval(loads, RescueId(rand::random())),
                    None => Vec::from_iter(control.on_alarm(RescueId(rand::random()))),
                }
            });
            actions.into_iter().for_each(|action| drop(tokio::spawn(self.clone().act(action))));
        }
    }

    /// The loads since `last`, which is brought up to date.
    fn measure(&self, last: &mut Sent) -> Loads {
        let now = Sent { at: Instant::now(), bytes: self.load.traffic.bytes_sent() };
        let before = std::mem::replace(last, now);
        let seconds = (now.at - before.at).as_secs_f64();
        let mut bytes = (now.bytes - before.bytes) as f64;
        let (redirects, mut by_rescue) = self.community.origin.redirector.lock().take_counts();
        for alias in &self.community.rescuer.aliases.load().0 {
            let mut quota = alias.quota.lock();
            let served = std::mem::take(&mut quota.served);
            match quota.id {
                Some(id) => drop(by_rescue.insert(id, served)),
                // Downloads that outlast their rescue are no load of this site's.
                None => bytes -= served,
            }
        }
        by_rescue.values_mut().for_each(|bytes| *bytes /= seconds);
        let connections = self.load.traffic.connections() as f64 / self.max_connections as f64;
        Loads {
            output: (bytes - redirects.sent + redirects.accounted).max(0.0) / seconds,
            redirects: redirects.accounted / seconds,
            other: self.load.pressure_besides_link().max(connections),
            by_rescue,
        }
    }

    async fn act(self: Arc<Self>, action: Action) {
        let (Action::Sos { to, .. } | Action::Rate { to, .. } | Action::Shutdown { to, .. }) =
            &action;
        let community = &self.community;
        let to = to.clone();
        let mut caller = community.callers.get(&to).unwrap_or_else(|| {
            Caller::within(
                self.destination(&to),
                community.member.token.clone(),
                self.upstreams.clone(),
            )
        });
        let began = Instant::now();
        match action {
            Action::Sos { id, wanted, .. } => {
                let sos = Sos {
                    id,
                    origin: community.member.url.clone(),
                    site: community.origin.site().to_string(),
                    wanted,
                    interval: community.member.interval.as_secs_f64(),
                    by_name: Some(community.dns_round_robin),
                };
                let grant = caller
                    .call(&sos)
                    .await
                    .inspect_err(|cause| info!("a call for help failed: {cause}"));
                community.decide(|control| control.on_answer(id, grant.ok()));
                self.watch(id, &to);
            }
            Action::Rate { rate, .. } => match caller.call(&rate).await {
                Ok(true) => {}
                Ok(false) => community.decide(|control| control.on_shutdown(rate.id)),
                Err(cause) => debug!("an origin missed its rate: {cause}"),
            },
            Action::Shutdown { id, .. } => drop(caller.call(&Shutdown { id }).await),
        }
        community.callers.keep(to, caller, began);
    }

    /// Follows the pulse of `rescuer`, for as long as rescue `id` lasts.
    fn watch(self: &Arc<Self>, id: RescueId, rescuer: &BaseUrl) {
        let rescuer = self.destination(rescuer);
        let driver = self.clone();
        tokio::spawn(async move {
            let Self { community, upstreams, .. } = &*driver;
            if (Watch { community, upstreams, rescuer, id }).shows_death().await {
                let call = community.decide(|c| c.origin.on_death(id, RescueId(rand::random())));
                call.into_iter().for_each(|call| drop(tokio::spawn(driver.clone().act(call))));
            }
        });
    }

    /// An origin is held to the address rule that it was admitted under. Any other member must
    /// be no less public than this agent.
    fn destination(&self, member: &BaseUrl) -> Destination {
        let aliases = self.community.rescuer.aliases.load();
        let known =
            aliases.0.iter().rfind(|alias| alias.origin == *member).map(|alias| alias.to.clone());
        known.unwrap_or_else(|| {
            Destination::within(member.origin().clone(), Scope::of(self.community.member.ip))
        })
    }
}
