//! Open HTTPS connections move: server agents retire them, and the client agent closes dead ones.

use bytes::Bytes;
use fareway_rig::raw::{self, Scripted, Wire};
use fareway_rig::{
    Authority, Port, Protocol, Replica, Service, Tabs, TlsSite, client_agent, manager, ms, page,
    server_agent, until,
};
use http_body_util::BodyExt;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// With this, a tab starts at the near replica.
const NO_CHANCE: &str = "--min-probability 0 --hedge-budget 0";
const NEAR_AND_FAR: &[u64] = &[0, 120, 120];

async fn leave_the_first(site: &TlsSite, tabs: &Tabs) {
    until("every tab has left", async || site.spread(tabs)[0] == 0).await;
}

#[tokio::test]
async fn tabs_leave_a_drained_replica_with_no_failure_even_at_a_sticky_site() {
    for arguments in ["", "--sticky"] {
        let site = TlsSite::managed(NEAR_AND_FAR, arguments).await;
        let proxy = site.proxy(NO_CHANCE).await;
        let tabs = site.tabs(&[&proxy], 4).await;
        assert_eq!(site.spread(&tabs), [4, 0, 0]);
        site.order(&format!("drain {}", site.urls[0])).await;
        leave_the_first(&site, &tabs).await;
        assert_eq!(tabs.failures(), [""; 0], "{arguments}");
        let retired = async || {
            site.replicas[0].agent.status().await["retired_connections"].as_u64() >= Some(4)
        };
        until("the agent has counted them", retired).await;
    }
}

#[tokio::test]
async fn tabs_leave_a_replica_whose_backend_is_down_with_a_manager_or_without() {
    for mut site in
        [TlsSite::managed(NEAR_AND_FAR, "").await, TlsSite::fixed(NEAR_AND_FAR, "").await]
    {
        let proxy = site.proxy(NO_CHANCE).await;
        let tabs = site.tabs(&[&proxy], 2).await;
        assert_eq!(site.spread(&tabs), [2, 0, 0]);
        site.replicas[0].origin.stop().await;
        leave_the_first(&site, &tabs).await;
        site.replicas[0].origin.resume().await;
        let is_back = async || {
            site.tab(&proxy, Protocol::Http2).load("/").await.is_ok_and(|at| site.index_of(at) == 0)
        };
        until("new tunnels go there again", is_back).await;
    }
}

#[tokio::test]
async fn tabs_leave_a_backend_that_refuses_without_waiting_for_the_health_checks() {
    let mut site = TlsSite::fixed(NEAR_AND_FAR, "--health-fall 1000").await;
    let proxy = site.proxy(NO_CHANCE).await;
    let tabs = site.tabs(&[&proxy], 2).await;
    assert_eq!(site.spread(&tabs), [2, 0, 0]);
    site.replicas[0].origin.stop().await;
    leave_the_first(&site, &tabs).await;
}

#[tokio::test]
async fn tabs_leave_a_replica_that_does_not_know_it_is_off_the_list() {
    let site = TlsSite::fixed(NEAR_AND_FAR, "").await;
    let proxy = site.proxy(NO_CHANCE).await;
    let tabs = site.tabs(&[&proxy], 2).await;
    assert_eq!(site.spread(&tabs), [2, 0, 0]);
    for index in [1, 2] {
        site.write_list(index, &site.urls[1..]);
        site.replicas[index].agent.signal(Signal::HUP);
    }
    leave_the_first(&site, &tabs).await;
    assert_eq!(tabs.failures(), [""; 0]);
}

#[tokio::test]
async fn an_idle_tab_is_told_too_while_a_download_and_a_slow_request_run_to_their_ends() {
    let site = TlsSite::managed(NEAR_AND_FAR, "").await;
    let large = Bytes::from(vec![7; 40 << 20]);
    let respond = move |seen: &fareway_rig::Seen| match seen.uri().path() {
        "/large" => page(200, large.clone()),
        _ => page(200, "hello"),
    };
    site.replicas[0].origin.change(|service| *service = Service::default().answering(respond));
    let proxy = site.proxy(NO_CHANCE).await;
    let [mut idle, mut slow, mut new, mut old] =
        [Protocol::Http2, Protocol::Http2, Protocol::Http2, Protocol::Http1]
            .map(|p| site.tab(&proxy, p));
    assert_eq!(site.index_of(idle.load("/").await.unwrap()), 0);
    let downloads = [new.start("/large").await.unwrap(), old.start("/large").await.unwrap()];
    let slow = tokio::spawn(async move { slow.load("/?work=5000").await.unwrap() });
    until("it has arrived", async || site.replicas[0].origin.last().uri().query().is_some()).await;

    site.order(&format!("drain {}", site.urls[0])).await;
    let has_closed = async || site.replicas[0].agent.status().await["retired_connections"] != 0;
    until("the idle connection has gone", has_closed).await;
    assert_ne!(site.index_of(idle.load("/").await.unwrap()), 0);
    assert_ne!(site.index_of(new.load("/").await.unwrap()), 0);
    assert_eq!(
        proxy.status().await["sites"][0]["unlisted"][0]["url"],
        format!("{}/", site.urls[0])
    );
    assert_eq!(site.index_of(slow.await.unwrap()), 0);
    for download in downloads {
        assert_eq!(download.collect().await.unwrap().to_bytes().len(), 40 << 20);
    }
}

#[tokio::test]
async fn a_websocket_stays_through_a_drain() {
    let backend = Scripted::start(async |mut wire| {
        if wire.through("\r\n\r\n").await.is_some() {
            wire.send("HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n").await;
            let frame = wire.take(4).await;
            wire.send(frame).await;
        }
    })
    .await;
    let (authority, manager) = (Authority::default(), manager("").await);
    let tls = format!("--tls-cert {}", authority.issue(&["site.test"]).display());
    let _other = Replica::join(Port::reserve(), Service::default(), &manager, &tls).await;
    let pool = format!("--site site.test --manager {} --log-level debug", manager.url());
    let agent = server_agent(&format!("--backend {} {tls} {pool}", backend.url())).await;
    agent.logs("reporting to the manager").await;
    let mut socket = authority
        .connect(Wire::connect(agent.address).await.socket, "site.test", "http/1.1")
        .await
        .unwrap();
    let upgrade =
        "GET / HTTP/1.1\r\nHost: site.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    socket.write_all(upgrade.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(socket.read_u8().await.unwrap().into());
    }
    assert_eq!(raw::status(&head), 101);

    manager.order(&format!("drain https://{}", agent.address)).await;
    agent.logs("retiring connections").await;
    socket.write_u32(7).await.unwrap();
    assert_eq!(socket.read_u32().await.unwrap(), 7);
}

#[tokio::test]
async fn tunnels_to_a_frozen_replica_are_closed_for_a_site_with_a_document_or_without() {
    let site = TlsSite::managed(NEAR_AND_FAR, "").await;
    let listed =
        client_agent(&format!("{NO_CHANCE} --site {}={}", site.name, site.urls.join(","))).await;
    for proxy in [site.proxy(&format!("{NO_CHANCE} --log-level debug")).await, listed] {
        let mut tab = site.tab(&proxy, Protocol::Http2);
        let first = site.index_of(tab.load("/").await.unwrap());
        site.replicas[first].agent.signal(Signal::STOP);
        assert!(tab.load("/").await.is_err(), "the request in progress is given up");
        assert_ne!(site.index_of(tab.load("/").await.unwrap()), first);
        site.replicas[first].agent.signal(Signal::CONT);
    }
}

#[tokio::test]
async fn a_tunnel_from_before_the_list_was_read_is_closed_too() {
    let site = TlsSite::fixed(&[0, 0], "").await;
    let mut proxy = client_agent("").await;
    let own = &site.replicas[1].agent;
    own.signal(Signal::STOP);
    proxy
        .restart(&format!("--tls-site {} --ca-file {}", site.name, site.authority.file().display()))
        .await;
    let mut tab = site.tab(&proxy, Protocol::Http2);
    let loading = tokio::spawn(async move { (tab.load("/").await.unwrap(), tab) });
    until("it has opened", async || proxy.status().await["sites"][0]["unlisted"][0].is_object())
        .await;
    own.signal(Signal::CONT);
    let (first, mut tab) = loading.await.unwrap();
    assert_eq!(site.index_of(first), 1);
    until("the list is read", async || proxy.replicas().await.len() == 2).await;
    own.signal(Signal::STOP);
    assert!(tab.load("/").await.is_err());
    assert_eq!(site.index_of(tab.load("/").await.unwrap()), 0);
}

#[tokio::test]
async fn later_requests_leave_a_frozen_backend_and_the_one_that_it_holds_is_not_cut() {
    let site = TlsSite::managed(NEAR_AND_FAR, "").await;
    let proxy = site.proxy(NO_CHANCE).await;
    let mut tab = site.tab(&proxy, Protocol::Http2);
    assert_eq!(site.index_of(tab.load("/").await.unwrap()), 0);
    site.replicas[0].origin.change(|service| service.distance = ms(8000));
    let mut held = site.tab(&proxy, Protocol::Http2);
    let held = tokio::spawn(async move { held.load("/").await.unwrap() });
    let has_closed = async || site.replicas[0].agent.status().await["retired_connections"] != 0;
    until("the idle connection has gone", has_closed).await;
    assert_ne!(site.index_of(tab.load("/").await.unwrap()), 0);
    assert_eq!(site.index_of(held.await.unwrap()), 0);
}

#[tokio::test]
async fn silence_alone_closes_nothing_and_nor_does_a_pause_of_every_replica() {
    let site = TlsSite::fixed(&[0, 0], "").await;
    let proxy = site.proxy("").await;
    let mut tab = site.tab(&proxy, Protocol::Http1);
    tab.load("/?work=3500").await.unwrap();

    // To the client agent this looks as if its own network had gone.
    let signal = |signal| site.replicas.iter().for_each(|replica| replica.agent.signal(signal));
    signal(Signal::STOP);
    let loading = tokio::spawn(async move { (tab.load("/").await.unwrap(), tab.handshakes) });
    let is_given_up =
        async || proxy.replicas().await.iter().all(|replica| replica["ejected"] == "silent");
    until("no replica has answered for seconds", is_given_up).await;
    signal(Signal::CONT);
    assert_eq!(loading.await.unwrap().1, 1);
}

#[tokio::test]
async fn thirty_tabs_follow_the_targets_with_few_handshakes_and_no_price_winds_up() {
    let site = TlsSite::managed(&[0, 40, 40], "").await;
    let proxies = [site.proxy("").await, site.proxy("").await, site.proxy("").await];
    let tabs = site.tabs(&proxies.each_ref(), 30).await;
    for targets in [[20, 50, 30], [50, 20, 30]] {
        let before = tabs.extra_handshakes();
        site.set_targets(&targets).await;
        let is_near =
            |(tabs, target): (usize, u32)| (tabs as f64 / 0.3 - f64::from(target)).abs() <= 8.0;
        until("shares are within 8 points", async || {
            site.spread(&tabs).into_iter().zip(targets).all(is_near)
        })
        .await;
        assert!(tabs.extra_handshakes() - before <= 60, "{}", tabs.extra_handshakes());
    }
    assert_eq!(tabs.failures(), [""; 0]);
    let replicas = site.manager.as_ref().unwrap().replicas().await;
    assert!(replicas.iter().all(|replica| replica["discount"] == 1.0), "{replicas:?}");
}

#[tokio::test]
async fn where_load_cannot_follow_retiring_stops_prices_hold_and_the_manager_warns() {
    for arguments in ["", "--sticky"] {
        let site = TlsSite::managed(&[0, 0], arguments).await;
        let _reader = site.proxy("").await;
        // This proxy knows of no site, so its tabs always come back to the site's own address.
        let stubborn = client_agent("").await;
        let tabs = site.tabs(&[&stubborn], 10).await;
        site.set_targets(&[50, 50]).await;
        let manager = site.manager.as_ref().unwrap();
        let warns = async || {
            manager.status().await["warnings"][0]["cause"]
                .as_str()
                .is_some_and(|cause| cause.contains("does not follow"))
        };
        until("the manager warns", warns).await;
        assert!(manager.replicas().await.iter().all(|replica| replica["discount"] == 1.0));
        if arguments.is_empty() {
            site.replicas[1].agent.logs("load has not followed").await;
            assert!((1..=20).contains(&tabs.extra_handshakes()), "{}", tabs.extra_handshakes());
        } else {
            assert_eq!(tabs.extra_handshakes(), 0);
        }
        assert_eq!(tabs.failures(), [""; 0]);
    }
}

#[tokio::test]
async fn open_tabs_and_new_ones_leave_a_near_replica_that_has_become_slow() {
    let site = TlsSite::managed(NEAR_AND_FAR, "").await;
    let proxy = site.proxy(NO_CHANCE).await;
    let tabs = site.tabs(&[&proxy], 2).await;
    tabs.load_more(10).await;
    assert_eq!(site.spread(&tabs), [2, 0, 0]);
    site.replicas[0].origin.change(|service| service.distance = ms(900));
    leave_the_first(&site, &tabs).await;
    let is_unlikely =
        async || proxy.replica(&site.urls[0]).await["probability"].as_f64() < Some(0.05);
    until("new tunnels go elsewhere", is_unlikely).await;
    assert_eq!(tabs.failures(), [""; 0]);
}
