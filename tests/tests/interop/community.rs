//! Rescue between hosts in network namespaces. Needs root.

use fareway_rig::network::{HUB, Network, PORT};
use fareway_rig::{Client, Origin, Program, Service, token_flag, until};

#[tokio::test]
async fn a_member_cannot_point_a_rescuer_at_the_rescuers_own_loopback() {
    let network = Network::new(2);
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    let listen = format!("--listen {}:7882 {token}", Network::address(HUB));
    let registry = Program::start("pricing-manager", &listen).await;
    let member = format!("--community {} {token} --bandwidth-cap", registry.url());
    // The hub is the rescuer, and its backend is reachable from nowhere else.
    let rescuer = network.replica(HUB, Service::default(), &format!("{member} 8MB/s")).await;
    rescuer.agent.logs("registered with the community").await;
    let hidden = Origin::start(Service::default()).await;

    // With a capacity so small, any traffic at all is an alarm.
    let needy = format!("{member} 1MB/s --capacity 0.01");
    network.enter(1);
    let backend = Origin::start(Service::default()).await;
    let address = Network::address(1);
    let own =
        format!("--listen {address}:{PORT} --admin {address}:7881 --backend {}", backend.url());
    let liar =
        Program::start("server-agent", &format!("{own} --advertise {} {needy}", hidden.url()))
            .await;
    network.enter(HUB);
    until("its call is declined", async || {
        Client::of(&liar).get("/").await;
        liar.log().contains("less public address")
    })
    .await;
    assert_eq!(hidden.requests(), 0);

    let honest = network.replica(2, Service::default(), &needy).await;
    let client = Client::direct((Network::address(2), PORT).into());
    until("a member at its own address is helped", async || client.get("/").await.status == 307)
        .await;
    assert_eq!(honest.agent.status().await["rescue"]["state"], "sos");
}
