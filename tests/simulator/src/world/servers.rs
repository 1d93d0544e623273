//! What happens at the servers.

use super::{Asker, Event, FIRST_PROBE, World};

impl World<'_> {
    pub(super) fn on_arrival(&mut self, key: usize) {
        let now = self.now();
        let time = self.time;
        let trip = &mut self.trips[key];
        let server = trip.sent.server;
        let open = &self.open[trip.open];
        let replica = &mut self.replicas[server];
        let class = open.request.class;
        replica.on_the_way -= 1;
        trip.arrived = time;
        trip.met = replica.in_flight();
        let is_too_long = |most| replica.monitor.wait(now, class) > most;
        let may_turn_away = !trip.sent.has_list && open.kind.method == "GET";
        if trip.sent.patience.is_some_and(is_too_long) || may_turn_away && replica.monitor.is_busy()
        {
            self.handed_back += 1;
            let hint = replica.monitor.hint(now, class, 0.0, None);
            return self.carry(server, Event::HandedBack { trip: key, hint });
        }
        self.worked_on += 1;
        self.shares.on_taken(time, server, open.is_counted);
        trip.pending = self.scenario.has_agents.then(|| replica.monitor.start(now, class));
        if open.kind.is_long_poll {
            replica.long_polls += 1;
            return self.at(time + open.cost, Event::PollEnd { trip: key });
        }
        let service = self.scenario.servers[server].service * self.scenario.slowness(server, time);
        if replica.server.arrive(time, key, open.cost * service) {
            self.on_begin(key);
            self.await_end(server);
        }
    }

    /// A rival's probe stands for its health checks, and is always free.
    pub(super) fn on_probe_arrival(&mut self, probe: Asker) {
        let server = probe.server;
        let is_seen = probe.key.is_some() && !self.scenario.has_agents;
        self.probes += usize::from(is_seen);
        if !(is_seen && self.scenario.probes_cost) {
            return self.carry(server, Event::Alive { probe });
        }
        let service = self.scenario.servers[server].service;
        let work = self.scenario.traffic.mean_cost() * service;
        let job = FIRST_PROBE + self.probes_at_work.insert(probe);
        if self.replicas[server].server.arrive(self.time, job, work) {
            self.await_end(server);
        }
    }

    pub(super) fn await_end(&mut self, server: usize) {
        let replica = &mut self.replicas[server];
        replica.version += 1;
        let version = replica.version;
        if let Some(time) = replica.server.next_end() {
            self.at(time, Event::NextEnd { server, version });
        }
    }

    pub(super) fn on_begin(&mut self, trip: usize) {
        if trip < FIRST_PROBE && self.open[self.trips[trip].open].kind.streams {
            self.send_head(trip);
        }
    }

    pub(super) fn on_end(&mut self, key: usize) {
        if let Some(number) = key.checked_sub(FIRST_PROBE) {
            let probe = self.probes_at_work.remove(number);
            return self.carry(probe.server, Event::Alive { probe });
        }
        let now = self.now();
        let trip = self.trips[key];
        if !self.open[trip.open].kind.streams {
            self.send_head(key);
        }
        let replica = &mut self.replicas[trip.sent.server];
        let seconds = self.time - trip.arrived;
        replica.latencies.add(trip.met, seconds);
        trip.pending.inspect(|pending| replica.monitor.end(now, pending, Some(seconds)));
        self.carry(trip.sent.server, Event::Body { trip: key });
    }

    fn send_head(&mut self, key: usize) {
        let trip = &self.trips[key];
        let server = trip.sent.server;
        let class = self.open[trip.open].request.class;
        let now = self.now();
        let monitor = &mut self.replicas[server].monitor;
        let spent = self.time - trip.arrived;
        let hint = monitor.hint(now, class, spent, trip.pending.as_ref());
        self.carry(server, Event::Head { trip: key, hint });
    }
}
