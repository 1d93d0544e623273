use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::Price;
use fareway_routing::Rule;

/// Iterates against clients that follow `rule` exactly, and see delays of 5, 20 and 80 ms.
fn settle(rule: Rule, goals: [f64; 3], plain: [f64; 3], rounds: u32) -> [ReplicaLoad; 3] {
    let mut loads = [0, 1, 2].map(|i| ReplicaLoad {
        goal: goals[i],
        plain: plain[i],
        ..ReplicaLoad::default()
    });
    let mut steering = Steering::default();
    for _ in 0..rounds {
        let costs = [0, 1, 2].map(|i| Some(loads[i].price.log() + [5f64, 20.0, 80.0][i].ln()));
        let shares = rule.probabilities(&costs);
        loads.iter_mut().zip(shares).for_each(|(load, share)| load.routed = share * 100.0);
        steering.step(&mut loads, 10_000, 0.5);
    }
    loads
}

#[test]
fn shares_reach_their_targets_for_any_k() {
    for k in [2.0, 6.0, 16.0] {
        let loads = settle(Rule { k, ..Rule::default() }, [2.0, 3.0, 5.0], [0.0; 3], 25);
        for load in &loads {
            assert!((load.routed - load.goal * 10.0).abs() < 1.0, "k = {k}: {}", load.routed);
        }
        assert!(loads.iter().map(|load| load.price.log()).sum::<f64>().abs() < 1e-9);
    }
}

#[test]
fn prices_that_rose_together_return_to_a_mean_of_one_in_small_steps() {
    let load =
        |w| ReplicaLoad { price: Price::new(w), routed: 1.0, goal: 1.0, ..ReplicaLoad::default() };
    let mut loads = [4.0, 1.0].map(load);
    let mut steering = Steering::default();
    for _ in 0..14 {
        let before = loads[0].price.value();
        steering.step(&mut loads, 1000, 0.5);
        assert!(loads[0].price.value() > 0.95 * before);
    }
    assert!(loads.iter().zip([2.0, 0.5]).all(|(a, w)| (a.price.value() - w).abs() < 1e-9));
}

#[test]
fn routed_load_makes_up_for_plain_load() {
    let loads = settle(Rule::default(), [1.0; 3], [40.0, 10.0, 0.0], 60);
    assert!(loads.iter().all(|a| (a.routed + a.plain - 50.0).abs() < 1.0), "{loads:?}");
}

#[test]
fn prices_do_not_wind_up_when_load_cannot_follow() {
    let floored = Rule { min_probability: Some(0.1), ..Rule::default() };
    for (rule, goals, plain) in
        [(floored, [1.0, 50.0, 50.0], 0.0), (Rule::default(), [1.0; 3], 500.0)]
    {
        let loads = settle(rule, goals, [plain, 0.0, 0.0], 5000);
        assert!(loads[0].price.value() < 25.0, "{loads:?}");
        assert!((loads[1].routed - loads[2].routed).abs() < 1.0, "{loads:?}");
    }
}

#[test]
fn prices_stay_bounded_and_centred_under_any_load() {
    for seed in 0..150 {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let theta = 10f64.powf(rng.random_range(-3.0..1.0));
        let mut loads: [ReplicaLoad; 4] = Default::default();
        let mut steering = Steering::default();
        for _ in 0..40 {
            // Amounts of any size, and often none.
            let mut amount =
                || 10f64.powf(rng.random_range(-3.0..18.0)) * f64::from(rng.random_bool(0.8));
            for load in &mut loads {
                load.routed = amount();
                load.plain = amount().sqrt();
                load.goal = amount().min(5.0);
                load.is_late = amount() == 0.0;
            }
            steering.step(&mut loads, amount() as u64, theta);
            steering.adapt_tolerance(amount() as u64);
            let logs = loads.each_ref().map(|load| load.price.log());
            assert!(logs.iter().all(|log| log.abs() <= BOUND.ln() + 1e-9), "{seed}: {logs:?}");
            assert!(logs.iter().sum::<f64>().abs() < 1e-6, "{seed}: {logs:?}");
            assert!(
                steering.estimate().0.is_finite() && TOLERANCES.contains(&steering.tolerance())
            );
        }
    }
}
