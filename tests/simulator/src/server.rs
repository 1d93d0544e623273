//! A web server as a queueing model.

use std::collections::{BTreeSet, VecDeque};

/// A batching server runs at most this many times its `workers` at once.
const BATCH_DEPTH: usize = 4;

/// What a server does with more requests than it has workers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Discipline {
    /// They wait their turn.
    Queue,
    /// They all run, and share the workers.
    Share,
    /// They run in one batch, which each of them slows by one part in `workers`, as the steps of a
    /// language model do. Past the largest batch they wait.
    Batch,
}

/// One replica. Times are seconds.
#[derive(Clone, Copy, Debug)]
pub struct ServerSpec {
    /// The round trip to it.
    pub distance: f64,
    /// What a request of cost 1 takes alone.
    pub service: f64,
    pub workers: usize,
    pub discipline: Discipline,
}

impl ServerSpec {
    /// The most requests that it works on at once.
    pub fn most_running(&self) -> usize {
        match self.discipline {
            Discipline::Queue => self.workers,
            Discipline::Share => usize::MAX,
            Discipline::Batch => BATCH_DEPTH * self.workers,
        }
    }

    /// By what factor each of this many running requests is slowed.
    pub fn stretch(&self, running: usize) -> f64 {
        let running = running.max(1) as f64;
        let workers = self.workers as f64;
        match self.discipline {
            Discipline::Queue | Discipline::Share => (running / workers).max(1.0),
            Discipline::Batch => 1.0 + (running - 1.0) / workers,
        }
    }

    /// Requests of cost 1 a second.
    pub fn capacity(&self) -> f64 {
        let running = self.most_running().min(BATCH_DEPTH * self.workers);
        running as f64 / self.stretch(running) / self.service
    }
}

/// Jobs are named by number, and their work is in seconds alone.
pub struct Server {
    spec: ServerSpec,
    /// The work that a job running all along would have had done, and as of when.
    progress: f64,
    time: f64,
    /// By the bits of the progress at which each ends, which sort as it does.
    running: BTreeSet<(u64, usize)>,
    queue: VecDeque<(usize, f64)>,
}

impl Server {
    pub fn new(spec: ServerSpec) -> Self {
        Self { spec, progress: 0.0, time: 0.0, running: BTreeSet::new(), queue: VecDeque::new() }
    }

    pub fn present(&self) -> usize {
        self.running.len() + self.queue.len()
    }

    /// Takes a job, and returns whether it begins at once.
    pub fn arrive(&mut self, time: f64, job: usize, work: f64) -> bool {
        self.advance(time);
        self.queue.push_back((job, work));
        self.begin().is_some()
    }

    /// When the next job will end, unless another comes first.
    pub fn next_end(&self) -> Option<f64> {
        let (end, _) = self.running.first()?;
        let left = (f64::from_bits(*end) - self.progress).max(0.0);
        Some(self.time + left * self.spec.stretch(self.running.len()))
    }

    /// Ends the next job. Returns it, and the job that begins in its place.
    pub fn end(&mut self, time: f64) -> (usize, Option<usize>) {
        self.advance(time);
        let (_, job) = self.running.pop_first().expect("a job is running");
        (job, self.begin())
    }

    /// The expected time of a request of `cost` after this many more `on_the_way`, to one who sees
    /// how many are there. The others cost `mean_cost`.
    pub fn expected(&self, on_the_way: usize, cost: f64, mean_cost: f64) -> f64 {
        let position = self.present() + on_the_way + 1;
        let running = position.min(self.spec.most_running());
        let queueing = (position - running) as f64 / running as f64 * mean_cost;
        self.spec.service * self.spec.stretch(running) * (cost + queueing)
    }

    fn advance(&mut self, time: f64) {
        self.progress += (time - self.time) / self.spec.stretch(self.running.len());
        self.time = time;
    }

    fn begin(&mut self) -> Option<usize> {
        let has_room = self.running.len() < self.spec.most_running();
        let (job, work) = self.queue.pop_front_if(|_| has_room)?;
        self.running.insert(((self.progress + work).to_bits(), job));
        Some(job)
    }
}
