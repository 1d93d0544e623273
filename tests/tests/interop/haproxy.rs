//! HAProxy before the server agents, configured as the manual prints it.

use fareway_rig::load::closed_loop;
use fareway_rig::rivals::Rival;
use fareway_rig::{Client, Port, Replica, Service, command, manager, run, until};

use crate::{loses_no_post_while_stopping, printed};

/// HAProxy before two replicas, each with its own further arguments.
async fn as_in_the_manual(arguments: [&str; 2]) -> (Rival, Client, Vec<Replica>, Vec<Port>) {
    let port = Port::reserve();
    let section = printed(include_str!("../../../docs/replicas.md"), "agent-check agent-port");
    let mut section = section.replace("bind :80", &format!("bind {}", port.address));
    let checks = vec![Port::reserve(), Port::reserve()];
    let mut pool = Vec::new();
    for ((name, check), arguments) in ["a", "b"].iter().zip(&checks).zip(arguments) {
        let arguments = format!("--agent-check {} {arguments}", check.address);
        let replica = Replica::start(Port::reserve(), Service::default(), &arguments).await;
        section = section.replacen("port 7883", &format!("port {}", check.address.port()), 1);
        section =
            section.replace(&format!("{name}.example:80"), &replica.agent.address.to_string());
        pool.push(replica);
    }
    // A retry would hide a request that went to an agent which had stopped.
    section += "  retries 0\n";
    let client = Client::direct(port.address);
    (Rival::haproxy(&section, vec![port]).await, client, pool, checks)
}

#[tokio::test]
async fn weights_follow_prices_and_a_dead_backend_is_left_out() {
    let (_haproxy, client, mut pool, _checks) = as_in_the_manual(["", "--discount 4"]).await;
    let reaches = async |origin: &fareway_rig::Origin, share: f64| {
        let is_near =
            async || (closed_loop(&client, "/", 250, 1).await.share(origin) - share).abs() < 0.01;
        until(&format!("the share is {share}"), is_near).await;
    };
    reaches(&pool[1].origin, 0.2).await;
    pool[0].origin.stop().await;
    reaches(&pool[1].origin, 1.0).await;
    pool[0].origin.resume().await;
    reaches(&pool[1].origin, 0.2).await;
}

#[tokio::test]
async fn a_drained_replica_gets_nothing() {
    let manager = manager("").await;
    let (_haproxy, client, pool, _checks) =
        as_in_the_manual([format!("--site site.test --manager {}", manager.url()).as_str(); 2])
            .await;
    pool[0].lists(2).await;
    for (order, is_used) in [("drain", false), ("undrain", true)] {
        let arguments = format!("{order} {} --manager {}", pool[0].url(), manager.url());
        assert_eq!(
            run(&mut command("pricing-manager", &arguments, manager.home.path())).await.0,
            0
        );
        let follows = async || {
            (closed_loop(&client, "/", 50, 1).await.share(&pool[0].origin) > 0.0) == is_used
        };
        until(&format!("HAProxy follows {order}"), follows).await;
    }
}

#[tokio::test]
async fn no_post_is_lost_when_an_agent_with_no_manager_stops() {
    let (_haproxy, client, mut pool, _checks) = as_in_the_manual([""; 2]).await;
    // Only once HAProxy has been heard from does the agent know to wait for it.
    pool[0].agent.logs("a balancer checks").await;
    loses_no_post_while_stopping(&mut pool[0].agent, &client).await;
}
