//! What happens at the balancers.

use std::time::{Duration, Instant};

use fareway_formats::wire::LoadHint;
use fareway_routing::{
    Answer, Budgets, Class, Dispatch, Finding, Hedging, Key, Replicas, Request, Target, Timing,
    Verdict,
};
use rand::RngExt;
use rand_distr::Exp1;

use super::{Asker, Client, Event, Open, Trip, World};
use crate::balancer::{Balancer, Brain, Moment, Sent};
use crate::prequal::PROBES_PER_REQUEST;
use crate::replica::View;

/// The part of the requests, at the start, that only warms the balancers up.
const WARM_UP: f64 = 0.2;
/// Seconds between the renewals of the profiles in a list.
const PROFILE_PERIOD: f64 = 1.0;

impl<'a> World<'a> {
    pub(super) fn new_client(&mut self) -> usize {
        let balancer = Balancer::new(self.contender.method, self.replicas.len(), &mut self.rng);
        self.clients.push(Client { balancer, listed: None, requests: 0 });
        self.clients.len() - 1
    }

    pub(super) fn on_request(&mut self) {
        let scenario = self.scenario;
        let seat = self.demand.random_range(0..self.present.len());
        if Some(self.clients[self.present[seat]].requests) == scenario.visit {
            self.present[seat] = self.new_client();
        }
        let client = self.present[seat];
        self.clients[client].requests += 1;
        let (kind, cost) = scenario.traffic.draw(&mut self.demand);
        let only_reads = kind.method == "GET";
        let request = Request {
            key: None,
            class: Class::of(kind.method, kind.path),
            bytes: 0,
            can_move: self.contender.hands_back && scenario.has_agents,
            is_hedged: self.contender.hedges && only_reads,
            is_quick: false,
        };
        let is_counted = self.made as f64 >= WARM_UP * self.requests as f64;
        let made = self.time;
        let open = Open {
            is_counted,
            client,
            kind,
            cost,
            request,
            made,
            dispatch: None,
            attempts: 0,
            holders: 0,
        };
        self.current = self.open.insert(open);
        let first = self.send(None).expect("some server is allowed");
        let hedging = match only_reads {
            true if request.is_hedged => Hedging::IfLate,
            true => Hedging::IfDead,
            false => Hedging::Never,
        };
        let dispatch = Dispatch::new(self.now(), first, hedging);
        self.keep(self.current, dispatch, None);
        self.send_probes(client);

        self.made += 1;
        if self.made < self.requests {
            let gap = self.demand.sample::<f64, _>(Exp1) / scenario.rate;
            self.at(self.time + gap, Event::Request);
        }
    }

    /// Starts an attempt at the current request.
    fn send(&mut self, target: Option<Target<'_, usize>>) -> Option<Sent> {
        let moment = Moment { time: self.time, now: self.now() };
        let scenario = self.scenario;
        let open = &mut self.open[self.current];
        let client = &mut self.clients[open.client];
        let truth = View {
            scenario,
            replicas: &self.replicas,
            time: self.time,
            cost: if open.kind.is_long_poll { 0.0 } else { open.kind.cost },
            mean_cost: scenario.traffic.mean_cost(),
        };
        let is_router = matches!(client.balancer.brain, Brain::Router(_));
        // A client agent must learn the list, from whichever replica the site's name leads to.
        let sent = if is_router && scenario.has_agents && client.listed.is_none() {
            Sent::unrouted(self.rng.random_range(0..self.replicas.len()))
        } else {
            client.balancer.start(moment, &mut self.rng, &open.request, target, &truth)?
        };
        let trip = self.trips.insert(Trip {
            open: self.current,
            number: open.attempts,
            sent,
            left: self.time,
            arrived: 0.0,
            met: 0,
            pending: None,
            has_won: false,
        });
        open.attempts += 1;
        open.holders += 1;
        self.replicas[sent.server].on_the_way += 1;
        self.carry(sent.server, Event::Arrival { trip });
        Some(sent)
    }

    fn send_probes(&mut self, client: usize) {
        match &mut self.clients[client].balancer.brain {
            Brain::Router(router) => {
                if let Some((key, &server)) = router.take_probe() {
                    self.ask_if_alive(client, server, Some(key));
                }
            }
            Brain::Rival(chooser, _) if chooser.prequal.is_some() => {
                let count = self.replicas.len();
                for server in
                    rand::seq::index::sample(&mut self.rng, count, PROBES_PER_REQUEST.min(count))
                {
                    self.carry(server, Event::Probe { client, server });
                }
            }
            Brain::Rival(..) => {}
        }
    }

    fn ask_if_alive(&mut self, client: usize, server: usize, key: Option<Key>) {
        self.carry(server, Event::ProbeArrival { probe: Asker { client, server, key } });
    }

    pub(super) fn on_head(&mut self, key: usize, hint: Option<LoadHint>, verdict: Verdict) {
        let now = self.now();
        let trip = self.trips[key];
        let client = self.open[trip.open].client;
        self.bring_list(client);
        let balancer = &mut self.clients[client].balancer;
        balancer.on_heard(now, trip.sent.server, None);
        if let (Brain::Router(router), Some(attempt)) = (&mut balancer.brain, trip.sent.attempt) {
            let price = self.scenario.is_steered.then(|| self.shares.price(trip.sent.server));
            let hint = hint.map(|hint| LoadHint { tolerance: self.shares.tolerance(), ..hint });
            let answer = Answer { seconds: Some(self.time - trip.left), price, hint };
            match verdict {
                Verdict::HandedBack => router.on_hand_back(&attempt, now, &answer),
                _ => router.on_head(&attempt, now, &answer),
            }
        }
        self.dispatch(trip.open, |dispatch, world| {
            dispatch.on_verdict(now, trip.number, verdict, world);
            world.trips[key].has_won = dispatch.is_done();
        });
    }

    /// Gives a client the list's profiles with an answer, if it has asked for them.
    fn bring_list(&mut self, client: usize) {
        let now = self.now();
        let Client { balancer, listed, .. } = &mut self.clients[client];
        let Brain::Router(router) = &mut balancer.brain else { return };
        let is_due = listed.is_none_or(|at| self.time > at + router.profile_life().as_secs_f64());
        if self.scenario.has_agents && is_due {
            if self.time > self.profiles.1 + PROFILE_PERIOD {
                let replicas = self.replicas.iter().enumerate();
                let profiles =
                    replicas.map(|(n, replica)| replica.profile(now, self.shares.price(n)));
                self.profiles = (profiles.collect(), self.time);
            }
            if self.replicas.len() <= fareway_formats::wire::MAX_PROFILED {
                router.set_profiles(now, |server| Some(self.profiles.0[*server]));
            }
            router.set_tolerance(self.shares.tolerance());
            *listed = Some(self.time);
        }
    }

    pub(super) fn on_body(&mut self, key: usize, was_served: bool) {
        let now = self.now();
        let trip = self.trips.remove(key);
        let open = &self.open[trip.open];
        let seconds = was_served.then_some(self.time - trip.left);
        match (&mut self.clients[open.client].balancer.brain, trip.sent.attempt) {
            (Brain::Router(router), Some(attempt)) => {
                router.finish(&attempt, now, fareway_routing::Outcome::Completed(seconds));
            }
            (Brain::Router(_), None) => {}
            (Brain::Rival(chooser, _), _) => chooser.on_end(self.time, trip.sent.server, seconds),
        }
        if trip.has_won && open.is_counted && !open.kind.is_long_poll {
            self.latencies.push((self.time - open.made) * 1e3);
        }
        self.release(trip.open);
    }

    /// Calls a request's dispatch, unless that is done.
    pub(super) fn dispatch(
        &mut self,
        open: usize,
        call: impl FnOnce(&mut Dispatch<Self>, &mut Self),
    ) {
        if let Some(mut dispatch) = self.open[open].dispatch.take() {
            let deadline = dispatch.deadline();
            self.current = open;
            call(&mut dispatch, self);
            self.keep(open, dispatch, deadline);
        }
    }

    fn keep(&mut self, open: usize, dispatch: Dispatch<Self>, scheduled: Option<Instant>) {
        if dispatch.is_done() {
            return;
        }
        let is_routed = dispatch.attempts().any(|(sent, _)| sent.has_list);
        let deadline = dispatch.deadline().filter(|_| is_routed);
        if let Some(deadline) = deadline.filter(|deadline| Some(*deadline) != scheduled) {
            self.open[open].holders += 1;
            // A microsecond on, so that rounding cannot make the event early.
            self.at((deadline - self.epoch).as_secs_f64() + 1e-6, Event::Deadline { open });
        }
        self.open[open].dispatch = Some(dispatch);
    }

    pub(super) fn release(&mut self, open: usize) {
        self.open[open].holders -= 1;
        if self.open[open].holders == 0 && self.open[open].dispatch.is_none() {
            self.open.remove(open);
        }
    }

    fn balancer(&self) -> &Balancer {
        &self.clients[self.open[self.current].client].balancer
    }
}

impl Replicas for World<'_> {
    type Replica = usize;
    type Attempt = Sent;

    fn replica(sent: &Sent) -> &usize {
        &sent.server
    }

    fn timing(sent: &Sent) -> Timing {
        sent.timing
    }

    fn start(&mut self, _: Instant, target: Target<'_, usize>) -> Option<Sent> {
        self.send(Some(target))
    }

    fn is_live(&self, sent: &Sent) -> bool {
        self.balancer().is_live(sent.server)
    }

    fn has_live(&self, allows: &dyn Fn(&usize) -> bool) -> bool {
        (0..self.replicas.len()).any(|server| allows(&server) && self.balancer().is_live(server))
    }

    fn has_room_elsewhere(&self, now: Instant, sent: &Sent) -> bool {
        self.balancer().has_room_elsewhere(now, sent)
    }

    fn are_others_behind(&self, now: Instant, sent: &Sent) -> bool {
        self.balancer().are_others_behind(now, sent)
    }

    fn is_silence_proof(&self, _: &Sent) -> bool {
        self.scenario.has_agents
    }

    fn check(&mut self, now: Instant, sent: &Sent, since: Instant, quiet: Duration) -> Finding {
        let client = self.open[self.current].client;
        let distance = self.scenario.servers[sent.server].distance;
        let finding = self.clients[client].balancer.check(now, sent, since, quiet, distance);
        if matches!(finding, Finding::Probe(_)) {
            self.ask_if_alive(client, sent.server, sent.key());
        }
        finding
    }

    fn spend(&mut self, spend: fn(&mut Budgets) -> bool) -> bool {
        spend(&mut self.clients[self.open[self.current].client].balancer.budgets)
    }
}
