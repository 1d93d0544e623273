//! Peers that are advertised at another port than they listen on, where no UDP gets through.

use fareway_rig::{
    Client, DelayLine, Origin, Port, Replica, Service, manager, ms, page, server_agent, token_flag,
    until,
};

use crate::EPOCH;
use crate::peers::knows_peers;

/// A listening port, and the TCP relay before it.
fn relayed() -> (Port, DelayLine) {
    let port = Port::reserve();
    let relay = DelayLine::start(port.address, ms(0));
    (port, relay)
}

async fn replica(port: Port, advertised: &str, arguments: &str) -> Replica {
    Replica::start(port, Service::default(), &format!("--advertise {advertised} {arguments}")).await
}

#[tokio::test]
async fn they_pass_clients_to_each_other_with_a_fixed_list_and_under_a_manager() {
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    let manager = manager(&token).await;
    for is_managed in [false, true] {
        let [(a, to_a), (b, to_b)] = [relayed(), relayed()];
        let urls = [to_a.port.url(), to_b.port.url()];
        let list = match is_managed {
            true => format!("--site site.test --manager {}", manager.url()),
            false => format!("--replica {} --replica {}", urls[0], urls[1]),
        };
        let common = format!("{list} {token} --access-log access.log");
        let a =
            replica(a, &urls[0], &format!("{common} --plain-clients forward --max-load 0")).await;
        let mut b = replica(b, &urls[1], &common).await;
        knows_peers(&a.agent, 1).await;
        knows_peers(&b.agent, 1).await;
        assert_eq!(Client::direct(to_a.port.address).get("/page").await.status, 200);
        assert_eq!((a.origin.requests(), b.origin.requests()), (0, 1));
        let log = || std::fs::read_to_string(b.agent.home.path().join("access.log")).unwrap();
        until("the page is logged", async || log().contains("/page")).await;
        assert_eq!(log().lines().count(), 1);

        b.agent.kill();
        knows_peers(&a.agent, 0).await;
        b.agent.restart("").await;
        knows_peers(&a.agent, 1).await;
    }
}

#[tokio::test]
async fn a_relayed_agent_and_a_direct_one_list_each_others_profiles() {
    let (a, to_a) = relayed();
    let b = Port::reserve();
    let urls = [to_a.port.url(), b.url()];
    let list = format!("--replica {} --replica {}", urls[0], urls[1]);
    let a = replica(a, &urls[0], &format!("{list} --capacity 111")).await;
    let b = replica(b, &urls[1], &format!("{list} --capacity 222")).await;
    for agent in [&a.agent, &b.agent] {
        until("the list has both capacities", async || {
            let answer = Client::of(agent).get_with("/", &[("replica-date", EPOCH)]).await;
            ["capacity=111", "capacity=222"].map(|c| answer.header("replica-addresses").contains(c))
                == [true; 2]
        })
        .await;
    }
}

#[tokio::test]
async fn a_stranger_is_no_peer_and_the_log_says_what_it_lacks() {
    let (_ours, ours) = token_flag("token-file", "our-own-long-token");
    let (_theirs, theirs) = token_flag("token-file", "some-other-long-token");
    let (port, relay) = relayed();
    let stranger = replica(port, &relay.port.url(), &theirs).await;
    // As the backend of an agent from before gossip by HTTP would answer.
    let older = Origin::start(Service::default().answering(|_| page(404, ""))).await;
    let list = format!("--replica {} --replica {}", relay.port.url(), older.url());
    let agent = server_agent(&format!("--plain-clients forward {list} {ours}")).await;
    agent.logs("it answered 403 Forbidden; it needs this release, the same token").await;
    agent.logs("it answered 404 Not Found").await;
    knows_peers(&agent, 0).await;
    assert_eq!(stranger.origin.requests(), 0);
    assert_eq!(older.last().method(), "GET");
}
