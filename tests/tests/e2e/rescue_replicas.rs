//! Replicas of one site that have different rescuers.

use fareway_rig::{
    Client, Port, Program, Replica, Service, client_agent, fixed_pool, manager, until,
};

use crate::EPOCH;
use crate::rescue::{member, rescue_status};

/// Two communities of one rescuer each, and the flags of three replicas: one in each community,
/// for which any traffic is an alarm, and one in none.
async fn communities() -> (Vec<(Program, Replica)>, Vec<String>) {
    let mut communities = Vec::new();
    let mut flags = Vec::new();
    for _ in 0..2 {
        let registry = manager("").await;
        let rescuer = member(&registry, Service::default(), "--bandwidth-cap 80MB/s").await;
        flags.push(format!("--community {} --bandwidth-cap 1MB/s --capacity 0.01", registry.url()));
        communities.push((registry, rescuer));
    }
    flags.push(String::new());
    (communities, flags)
}

/// Waits until every replica lists `count` rescuers, and keeps up the alarm meanwhile.
async fn all_list(pool: &[Replica], count: usize) {
    until(&format!("every replica lists {count} rescuers"), async || {
        let mut counts = Vec::new();
        for replica in pool {
            let headers = [("host", "site.test"), ("replica-date", EPOCH), ("cookie", "a")];
            let answer = Client::of(&replica.agent).get_with("/", &headers).await;
            counts.push(answer.header("replica-addresses").matches(";rescuer").count());
        }
        counts.iter().all(|listed| *listed == count)
    })
    .await;
}

#[tokio::test]
async fn with_no_manager_a_client_agent_sees_every_rescuer() {
    let (mut communities, flags) = communities().await;
    let members =
        flags.iter().map(|flags| (Service::default(), format!("--site site.test {flags}")));
    let pool = fixed_pool(members).await;
    all_list(&pool, 2).await;
    assert_eq!(rescue_status(&pool[0].agent).await["rescuers"].as_array().unwrap().len(), 1);

    let proxy = client_agent("").await;
    let proxy_sees = async |count| {
        until(&format!("the client agent has {count} rescuers"), async || {
            Client::of(&proxy).get(&pool[0].url()).await;
            proxy.replicas().await.iter().filter(|r| r["rescuer"] == true).count() == count
        })
        .await;
    };
    proxy_sees(2).await;
    communities[1].1.agent.kill();
    all_list(&pool, 1).await;
    proxy_sees(1).await;
}

#[tokio::test]
async fn a_manager_passes_rescuers_on_and_peers_do_once_it_has_gone() {
    let (mut communities, flags) = communities().await;
    let mut manager = manager("").await;
    let mut pool = Vec::new();
    for flags in &flags {
        pool.push(Replica::join(Port::reserve(), Service::default(), &manager, flags).await);
    }
    all_list(&pool, 2).await;
    manager.kill();
    communities[0].1.agent.kill();
    for replica in &pool {
        replica.agent.logs("without the manager").await;
    }
    all_list(&pool, 1).await;
}
