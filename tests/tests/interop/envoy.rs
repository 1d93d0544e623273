//! Envoy before the server agents, configured as the manual prints it.

use fareway_rig::load::closed_loop;
use fareway_rig::rivals::Rival;
use fareway_rig::{Client, Origin, Port, Replica, Service, command, manager, run, until};

use crate::{loses_no_post_while_stopping, printed};

async fn envoy_before(pool: &[Replica; 2]) -> (Rival, Client) {
    let port = Port::reserve();
    let mut configuration = printed(include_str!("../../../docs/replicas.md"), "static_resources:");
    for (written, address) in [
        ("0.0.0.0", port.address),
        ("a.example", pool[0].agent.address),
        ("b.example", pool[1].agent.address),
    ] {
        let ours = format!("{}, port_value: {}", address.ip(), address.port());
        configuration = configuration.replace(&format!("{written}, port_value: 80"), &ours);
    }
    let client = Client::direct(port.address);
    (Rival::envoy_with(&configuration, vec![port]).await, client)
}

async fn reaches(client: &Client, origin: &Origin, share: f64) {
    let is_near = async || {
        let tally = closed_loop(client, "/", 250, 1).await;
        (tally.assert_no_failure().share(origin) - share).abs() < 0.01
    };
    until(&format!("the share is {share}"), is_near).await;
}

#[tokio::test]
async fn weights_follow_capacity_over_price_and_no_post_is_lost_when_an_agent_stops() {
    let start = async |flags| {
        Replica::start(Port::reserve(), Service::default(), &format!("--load-metrics {flags}"))
            .await
    };
    let mut pool = [start("--capacity 20000").await, start("--capacity 10000 --discount 2").await];
    let (_envoy, client) = envoy_before(&pool).await;
    reaches(&client, &pool[1].origin, 0.2).await;
    assert!(!client.get("/").await.headers.contains_key("endpoint-load-metrics"));

    loses_no_post_while_stopping(&mut pool[0].agent, &client).await;
}

#[tokio::test]
async fn a_drained_replica_gets_next_to_nothing() {
    let manager = manager("").await;
    let join = || Replica::join(Port::reserve(), Service::default(), &manager, "--load-metrics");
    let pool = [join().await, join().await];
    let (_envoy, client) = envoy_before(&pool).await;
    for (order, is_used) in [("drain", false), ("undrain", true)] {
        let line = format!("{order} {} --manager {}", pool[0].url(), manager.url());
        assert_eq!(run(&mut command("pricing-manager", &line, manager.home.path())).await.0, 0);
        until(&format!("Envoy follows {order}"), async || {
            let share = closed_loop(&client, "/", 250, 1).await.share(&pool[0].origin);
            if is_used { share > 0.25 } else { share < 0.01 }
        })
        .await;
    }
}
