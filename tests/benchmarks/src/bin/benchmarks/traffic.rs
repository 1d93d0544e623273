//! Traffic of mixed cost, with bodies, and streamed: the simulator's scenarios, run for real.

use fareway_rig::Job;
use fareway_simulator::Scenario;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

use crate::contest::{self, Round, Row};

const PAGE_BYTES: usize = 4253;
const FORM_BYTES: usize = 2000;

pub(crate) async fn run() {
    let scenarios = [
        Scenario::mixed,
        Scenario::streams,
        Scenario::sharing,
        Scenario::posts,
        Scenario::equal,
        Scenario::costly_probes,
    ];
    let row = |scenario: Scenario| -> Row<'_> {
        (scenario.name, Box::new(move |seed| round(&scenario, seed)))
    };
    contest::run("Made-up traffic", &scenarios.map(|make| row(make(1)))).await;
}

/// Poisson arrivals, each from any user.
fn round(scenario: &Scenario, seed: u64) -> Round {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut due = 0.0;
    let job = |number: usize| {
        due += rng.sample::<f64, _>(Exp1) / scenario.rate;
        let (kind, cost) = scenario.traffic.draw(&mut rng);
        let job = Job {
            method: kind.method,
            path: format!("{}{number}", kind.path),
            cost,
            streams: kind.streams,
            sent_bytes: if kind.method == "GET" { 0 } else { FORM_BYTES },
            answer_bytes: PAGE_BYTES,
        };
        (due, rng.random::<u32>() as usize, job)
    };
    let seconds = contest::seconds();
    let jobs = (0..).map(job).take_while(|(due, ..)| *due < seconds).collect();
    let probe_cost = if scenario.probes_cost { scenario.traffic.mean_cost() } else { 0.0 };
    Round { servers: scenario.servers.clone(), bandwidths: Vec::new(), probe_cost, jobs }
}
