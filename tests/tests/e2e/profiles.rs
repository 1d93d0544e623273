//! What a list says of its members, and what a new client makes of that.

use fareway_rig::load::closed_loop;
use fareway_rig::{Client, Port, Replica, Service, client_agent, fixed_pool, manager, until};

use crate::EPOCH;

/// Each member's delay, and its agent's flags.
const MEMBERS: [(u64, &str); 3] =
    [(300, "--capacity 10"), (5, "--capacity 1000"), (300, "--capacity 10")];

async fn a_new_client_goes_straight_to_the_best(pool: &[Replica]) {
    for replica in pool {
        closed_loop(&Client::of(&replica.agent), "/", 2, 1).await.assert_no_failure();
    }
    until("the list has every profile", async || {
        let answer = Client::of(&pool[0].agent)
            .get_with("/.well-known/replicas", &[("replica-date", EPOCH)])
            .await;
        let list = answer.header("replica-addresses");
        list.matches(";service=").count() == 3
            && list.contains(&format!("{}/\";capacity=1000;", pool[1].url()))
    })
    .await;
    let mut misses = 0;
    for _ in 0..5 {
        let proxy = client_agent("").await;
        Client::of(&proxy).get(&pool[0].url()).await;
        let tally = closed_loop(&Client::of(&proxy), &pool[0].url(), 6, 1).await;
        misses += (6.0 * (1.0 - tally.share(&pool[1].origin))).round() as u32;
    }
    // Clients that had to try each replica would miss ten times.
    assert!(misses < 5, "{misses}");
}

#[tokio::test]
async fn under_a_manager() {
    let manager = manager("").await;
    let mut pool = Vec::new();
    for (delay, flags) in MEMBERS {
        pool.push(Replica::join(Port::reserve(), Service::delayed(delay), &manager, flags).await);
    }
    a_new_client_goes_straight_to_the_best(&pool).await;
}

#[tokio::test]
async fn with_a_fixed_list() {
    let pool = fixed_pool(MEMBERS.map(|(delay, flags)| (Service::delayed(delay), flags))).await;
    a_new_client_goes_straight_to_the_best(&pool).await;
}
