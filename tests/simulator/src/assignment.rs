//! The least latency that any way of meeting the targets could have.

/// Rounds of the search, and the seconds by which its first may move a toll.
const ROUNDS: u32 = 3000;
const FIRST_STEP: f64 = 0.2;

/// The least mean delay of equally busy clients, if the replicas' shares must be `targets`.
/// `delays` has a row for each client.
///
/// This is the dual of that transport problem. Whatever toll each replica charges, letting every
/// client take its cheapest and then paying the tolls back by the targets gives a lower bound, and
/// the best tolls give the optimum. So an unfinished search can only flatter the ideal.
pub fn least_mean_delay(delays: &[Vec<f64>], targets: &[f64]) -> f64 {
    let weights: f64 = targets.iter().sum();
    let each = 1.0 / delays.len() as f64;
    let mut tolls = vec![0.0; targets.len()];
    let mut best: f64 = 0.0;
    for round in 1..=ROUNDS {
        let mut excess: Vec<f64> = targets.iter().map(|target| -target / weights).collect();
        let mut bound: f64 = tolls.iter().zip(&excess).map(|(toll, owed)| toll * owed).sum();
        for row in delays {
            let costs = row.iter().zip(&tolls).map(|(delay, toll)| delay + toll).enumerate();
            let (replica, cost) = costs.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
            bound += each * cost;
            excess[replica] += each;
        }
        best = best.max(bound);
        let step = FIRST_STEP / f64::from(round).sqrt();
        tolls.iter_mut().zip(excess).for_each(|(toll, excess)| *toll += step * excess);
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_that_loses_least_goes_to_the_far_replica() {
        let delays = [vec![0.010, 0.100], vec![0.020, 0.030]];
        assert!((least_mean_delay(&delays, &[1.0, 1.0]) - 0.020).abs() < 1e-4);
        assert!((least_mean_delay(&delays, &[1.0, 3.0]) - 0.0425).abs() < 1e-4);
    }
}
