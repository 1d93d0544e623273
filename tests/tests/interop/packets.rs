//! Packet hand-off between hosts in network namespaces. Needs root.

use std::net::SocketAddr;

use fareway_rig::network::{Network, PORT};
use fareway_rig::{Client, Replica, Service, page, token_flag, until};

fn client() -> Client {
    Client::direct(SocketAddr::from((Network::address(1), PORT))).without_keep_alive()
}

async fn is_usable(replica: &Replica) -> bool {
    replica.agent.status().await["peers"][0]["usable"] == true
}

#[tokio::test]
async fn a_peer_answers_the_client_directly_and_no_end_of_an_agent_leaves_the_host_unreachable() {
    let network = Network::new(2);
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    // The strictest setting, which some distributions have.
    (1..=2).for_each(|host| drop(network.run(host, "sysctl -qw net.ipv4.conf.all.rp_filter=1")));
    let list = format!(
        "--replica {} --replica {} --peer-multicast 239.255.78.80:7883",
        Network::url(1),
        Network::url(2)
    );
    (1..=2).for_each(|host| drop(network.run(host, "ip route add 239.0.0.0/8 dev eth0")));
    let arguments = format!("--plain-clients packets --interface eth0 --max-load 0 {list} {token}");
    let service = || Service::default().answering(|request| page(200, request.body().repeat(10)));
    let mut first = network.replica(1, service(), &arguments).await;
    let mut second = network.replica(2, service(), &arguments).await;
    until("they know each other", async || is_usable(&first).await && is_usable(&second).await)
        .await;

    let upload: Vec<u8> = (0..200_000u32).map(|n| (n % 251) as u8).collect();
    let before = [1, 2].map(|host| network.bytes_sent(host));
    assert!(client().send("POST", "/", &[], upload.clone()).await.body == upload.repeat(10));
    let [via_first, via_second] = [1, 2].map(|host| network.bytes_sent(host) - before[host - 1]);
    assert!(
        via_second > 2_000_000 && via_first < 500_000,
        "the reply must bypass the first host: {via_first} {via_second}"
    );
    assert_eq!(second.origin.last().headers()["x-forwarded-for"], Network::address(0).to_string());
    assert_eq!(first.origin.requests(), 0, "nothing is handed off twice");
    assert!(
        network.run(1, "nstat -asz IpFragCreates").split_whitespace().any(|word| word == "0"),
        "nothing was fragmented"
    );

    // Once a client is known for an agent, its connections stay where it sent them.
    let routed =
        async || client().get_with("/", &[("replica-date", "Thu, 01 Jan 1970 00:00:00 GMT")]).await;
    assert_eq!(routed().await.header("replica-discount"), "");
    until("it is left alone", async || {
        routed().await.header("x-origin") == first.origin.address().to_string()
    })
    .await;

    first.agent.kill();
    until("the table is gone", async || network.run(1, "nft list ruleset").is_empty()).await;
    assert!(client().get("/").await.text().contains("ConnectionRefused"));
    network.enter(1);
    first.agent.restart("").await;
    network.enter(0);
    assert_eq!(network.run(1, "ip rule").matches("fareway").count(), 1);
    until("it hands off again", async || {
        client().get("/").await.header("x-origin") == second.origin.address().to_string()
    })
    .await;

    second.agent.kill();
    assert_eq!(client().get("/").await.header("x-origin"), first.origin.address().to_string());
    assert!(first.agent.stop().await.success());
    let left = ["nft list ruleset", "ip rule", "ip link", "ip route show table all"]
        .map(|command| network.run(1, command))
        .concat();
    assert!(!left.contains("fareway8080") && !left.contains("table 78"), "{left}");
}

#[tokio::test]
async fn without_privileges_it_says_what_is_missing() {
    let _network = Network::new(0);
    let home = tempfile::tempdir().unwrap();
    let arguments = "--plain-clients packets --interface eth0 --backend http://127.0.0.1:9 --advertise http://127.0.0.1:8080 --replica http://127.0.0.1:8080";
    let agent = fareway_rig::command("server-agent", arguments, home.path());
    let mut unprivileged = std::process::Command::new("setpriv");
    unprivileged
        .args(["--bounding-set=-all", "--inh-caps=-all"])
        .arg(agent.get_program())
        .args(agent.get_args());
    let (code, output) = fareway_rig::run(&mut unprivileged).await;
    assert!(code == 1 && output.contains("CAP_NET_ADMIN"), "{output}");
}

#[tokio::test]
async fn a_site_cannot_send_a_client_agent_to_a_less_public_address() {
    let network = Network::new(1);
    let local = fareway_rig::Origin::start(Service::default()).await;
    let port = local.address().port();
    let list = format!(
        "--replica {} --replica http://localhost:{port} --replica http://127.0.0.1:{port}",
        Network::url(1)
    );
    let _site = network.replica(1, Service::default(), &list).await;
    let proxy = fareway_rig::client_agent("-k 0").await;
    fareway_rig::load::closed_loop(&Client::of(&proxy), &Network::url(1), 20, 1)
        .await
        .assert_no_failure();
    assert_eq!(proxy.replica(&format!("http://localhost:{port}")).await["ejected"], "unreachable");
    assert_eq!(local.connections(), 0);
}
