//! What tunnels to a `--tls-site` are routed by, what of that is stored, and what is shown.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use fareway_rig::{
    Authority, Client, Origin, Port, Program, Protocol, Replica, Service, Tab, Terminator, TlsSite,
    client_agent, command, page, run, server_agent, until,
};
use rustix::process::Signal;

const NO_CHANCE: &str = "--min-probability 0 --hedge-budget 0";

async fn new_tab_goes_to(site: &TlsSite, proxy: &Program) -> usize {
    site.index_of(site.tab(proxy, Protocol::Http2).load("/").await.unwrap())
}

/// A client agent whose stored list has one replica, at `address`.
async fn proxy_that_stored(site: &TlsSite, address: SocketAddr) -> Program {
    let sample = include_str!("../../samples/sites-v1-https.json")
        .replace("www.example", &site.name)
        .replace("a.example", &address.to_string());
    let trust = site.authority.file();
    std::fs::write(trust.with_file_name("sites.json"), sample).unwrap();
    let (name, directory) = (&site.name, trust.parent().unwrap().display());
    client_agent(&format!(
        "--tls-site {name} --ca-file {} --state-dir {directory}",
        trust.display()
    ))
    .await
}

async fn has_stored(proxy: &Program, text: &str) {
    let file = proxy.home.path().join(".local/state/fareway/sites.json");
    until("it is stored", async || {
        std::fs::read_to_string(&file).unwrap_or_default().contains(text)
    })
    .await;
}

#[tokio::test]
async fn a_new_agents_first_tunnel_goes_to_the_near_replica_and_the_log_says_so() {
    let site = TlsSite::managed(&[120, 0, 120], "").await;
    for _ in 0..4 {
        let proxy = site.proxy(&format!("{NO_CHANCE} --log-level debug")).await;
        assert_eq!(new_tab_goes_to(&site, &proxy).await, 1);
        let names_it =
            |line: &str| line.contains("opened a tunnel") && line.contains(&site.urls[1]);
        until("the log names the replica", async || proxy.log().lines().any(names_it)).await;
    }
    let requests = site.replicas.iter().map(|replica| replica.origin.requests());
    assert_eq!(Vec::from_iter(requests), [0, 4, 0], "measuring costs the application nothing");
}

#[tokio::test]
async fn nothing_depends_on_the_sites_own_address_once_the_list_is_stored() {
    let mut site = TlsSite::managed(&[0, 120, 0], "").await;
    let mut proxy = site.proxy(NO_CHANCE).await;
    site.replicas[2].agent.kill();
    proxy.restart("").await;
    assert_eq!(new_tab_goes_to(&site, &proxy).await, 0);
    site.order(&format!("drain {}", site.urls[0])).await;
    until("the list is renewed", async || proxy.replicas().await.len() == 1).await;
    assert_eq!(new_tab_goes_to(&site, &proxy).await, 1);
}

#[tokio::test]
async fn the_first_tunnel_on_an_old_list_goes_to_a_replica_that_is_still_listed() {
    let site = TlsSite::managed(&[0, 120, 120], "").await;
    let mut proxy = site.proxy(NO_CHANCE).await;
    for _ in 0..3 {
        // A stopped agent learns nothing, like one whose site is idle.
        proxy.signal(Signal::STOP);
        site.order(&format!("drain {}", site.urls[0])).await;
        site.replicas[0].lists(2).await;
        proxy.restart("").await;
        assert_ne!(new_tab_goes_to(&site, &proxy).await, 0);
        site.order(&format!("undrain {}", site.urls[0])).await;
        has_stored(&proxy, &format!(r#""url":"{}/""#, site.urls[0])).await;
    }
}

#[tokio::test]
async fn a_stored_list_whose_replicas_have_all_gone_does_not_keep_the_user_from_the_site() {
    let (site, gone) = (TlsSite::managed(&[0], "").await, Port::reserve());
    site.replicas[0].agent.signal(Signal::STOP);
    let proxy = proxy_that_stored(&site, gone.address).await;
    assert_eq!(proxy.replica(&format!("https://{}", gone.address)).await["time_ms"], 60.0);
    let mut tab = site.tab(&proxy, Protocol::Http2);
    let loading = tokio::spawn(async move { tab.load("/").await.unwrap() });
    until("it has been tried", async || proxy.replicas().await[0]["requests"] == 1).await;
    site.replicas[0].agent.signal(Signal::CONT);
    assert_eq!(site.index_of(loading.await.unwrap()), 0);
}

#[tokio::test]
async fn a_stored_replicas_address_that_has_gone_to_a_stranger_is_not_given_to_the_user() {
    let site = TlsSite::managed(&[120], "").await;
    let stranger = Terminator::start(
        &site.authority.issue(&["other.test"]),
        site.replicas[0].origin.address(),
    );
    let proxy = proxy_that_stored(&site, stranger.port.address).await;
    assert_eq!(new_tab_goes_to(&site, &proxy).await, 0);
}

#[tokio::test]
async fn a_sticky_site_keeps_its_replica_across_a_restart_over_https_and_http() {
    let site = TlsSite::managed(&[0, 0, 0], "--sticky").await;
    let mut proxy = site.proxy("-k 0").await;
    let first = new_tab_goes_to(&site, &proxy).await;
    has_stored(&proxy, "sessions").await;
    for _ in 0..6 {
        proxy.restart("").await;
        assert_eq!(new_tab_goes_to(&site, &proxy).await, first);
    }

    let pool = fareway_rig::fixed_pool([(); 3].map(|()| (Service::default(), "--sticky"))).await;
    let mut proxy = client_agent("-k 0").await;
    let url = format!("{}/", pool[0].url());
    let answerer =
        async |proxy: &Program| Client::of(proxy).get(&url).await.header("x-origin").to_owned();
    answerer(&proxy).await;
    let first = answerer(&proxy).await;
    has_stored(&proxy, "sessions").await;
    for _ in 0..6 {
        proxy.restart("").await;
        assert_eq!(answerer(&proxy).await, first);
    }
}

#[tokio::test]
async fn a_wildcard_finds_a_site_on_first_use_and_asks_a_host_with_no_list_only_once() {
    let authority = Authority::default();
    let tls = format!("--tls-cert {}", authority.issue(&["*.corp.test", "other.test"]).display());
    let list = "--replica https://a.corp.test --replica https://b.corp.test";
    let start = async || {
        Replica::start(Port::reserve(), Service::default(), &format!("{tls} {list}")).await
    };
    let replicas = [start().await, start().await];
    let bare = Origin::start(Service::default().answering(|_| page(404, ""))).await;
    let terminator = Terminator::start(&authority.issue(&["wiki.corp.test"]), bare.address());
    // A second agent stands in for DNS.
    let [a, b] = replicas.each_ref().map(|replica| replica.agent.address);
    let names = [
        ("www.corp.test", a),
        ("a.corp.test", a),
        ("b.corp.test", b),
        ("other.test", a),
        ("wiki.corp.test", terminator.port.address),
    ];
    let resolver =
        client_agent(&names.map(|(name, at)| format!("--site {name}:443=https://{at} ")).concat())
            .await;
    let trust = authority.file();
    let arguments = format!(
        "-k 0 --tls-site *.corp.test --parent-proxy {} --ca-file {}",
        resolver.url(),
        trust.display()
    );
    let mut proxy = client_agent(&arguments).await;
    let load = async |proxy: &Program, name| {
        Tab::new(authority.pem(), proxy.address, &format!("{name}:443"), Protocol::Http1)
            .load("/")
            .await
            .unwrap()
    };

    let asked = || bare.seen().iter().filter(|seen| seen.uri().path() != "/").count();
    until("the other replica is used, and the host with no list has been asked", async || {
        load(&proxy, "other.test").await;
        load(&proxy, "wiki.corp.test").await;
        load(&proxy, "www.corp.test").await == replicas[1].origin.address() && asked() > 0
    })
    .await;
    has_stored(&proxy, "b.corp.test").await;
    for _ in 0..5 {
        load(&proxy, "wiki.corp.test").await;
    }
    assert_eq!((asked(), &proxy.status().await["site_count"]), (1, &1.into()));
    let told = proxy.log() + &Client::of(&proxy).get("/metrics").await.text();
    assert!(!told.contains("corp.test"), "where a user has been stays private: {told}");
    assert!(
        Client::of(&proxy)
            .get("/proxy.pac")
            .await
            .text()
            .contains(r#"dnsDomainIs(name, ".corp.test")"#)
    );
    proxy.restart("").await;
    assert_eq!(proxy.replicas().await.len(), 2);
}

#[tokio::test]
async fn a_plain_request_stays_plain_to_the_application_though_it_goes_on_over_tls() {
    // The released agents verified the replica's own name, so that must still do.
    for name in ["localhost", "127.0.0.1"] {
        let authority = Authority::default();
        let (plain, secure) = (Port::reserve(), Port::reserve());
        let site = format!("http://localhost:{}/", plain.address.port());
        let certificate = authority.issue(&[name]);
        let arguments = format!(
            "--tls-cert {} --tls-listen {} --replica https://{1}",
            certificate.display(),
            secure.address
        );
        let mut replica = Replica::start(plain, Service::default(), &arguments).await;
        let proxy = client_agent(&format!("--ca-file {}", authority.file().display())).await;
        for _ in 0..3 {
            assert_eq!(Client::of(&proxy).get(&site).await.status, 200, "{name}");
            let seen = replica.origin.last();
            assert_eq!(seen.headers()["x-forwarded-proto"], "http");
            assert!(seen.headers()["forwarded"].to_str().unwrap().contains("proto=http;"));
            assert!(!seen.headers().contains_key("replica-scheme"));
        }
        assert_eq!(proxy.replicas().await[0]["requests"], 2);

        replica
            .agent
            .restart(&format!("--redirect-http --site localhost:{}", secure.address.port()))
            .await;
        for (client, target) in [
            (Client::of(&proxy), format!("{site}a?b")),
            (Client::of(&replica.agent), "/a?b".into()),
        ] {
            let answer = client.get_with(&target, &[("host", "localhost")]).await;
            let location = format!("https://localhost:{}/a?b", secure.address.port());
            assert_eq!((answer.status, answer.header("location")), (301, &*location));
        }
    }
}

#[tokio::test]
async fn a_replica_advertised_as_http_is_named_as_the_cause_by_both_agents() {
    let authority = Authority::default();
    let (plain, secure) = (Port::reserve(), Port::reserve());
    let url = plain.url();
    let certificate = authority.issue(&["localhost"]);
    let arguments = format!(
        "--tls-cert {} --tls-listen {} --advertise {url} --replica {url}",
        certificate.display(),
        secure.address
    );
    let replica = Replica::start(plain, Service::default(), &arguments).await;
    replica.agent.logs("is advertised as http").await;
    let trust = authority.file();
    let proxy = client_agent(&format!(
        "--tls-site localhost:{} --ca-file {}",
        secure.address.port(),
        trust.display()
    ))
    .await;
    proxy.logs(&format!("tunnels cannot use {url}/, which is not https")).await;
}

#[tokio::test]
async fn a_certificate_is_warned_of_before_it_expires_and_is_called_expired_everywhere_after() {
    let site = TlsSite::managed(&[0, 120], "").await;
    let file = site.authority.file().with_file_name("own.pem");
    let issue = |expires| site.authority.issue_until(&file, &["localhost"], Some(expires));
    let (now, day) = (SystemTime::now(), Duration::from_secs(86_400));
    issue(now + 3 * day);
    let arguments =
        format!("--backend {} --tls-cert {}", site.replicas[0].origin.url(), file.display());
    let manager = site.manager.as_ref().unwrap();
    let agent =
        server_agent(&format!("{arguments} --site {} --manager {}", site.name, manager.url()))
            .await;
    let check = async || {
        run(&mut command("server-agent", &format!("check {arguments}"), agent.home.path())).await
    };
    let admin = Client::direct(agent.admin);
    agent.logs("expires in 3 days").await;
    let (code, output) = check().await;
    assert!(code == 0 && output.contains("Warning: the certificate for localhost"), "{output}");
    assert_eq!(admin.get("/healthz").await.status, 200);
    site.replicas[0].lists(3).await;

    issue(now - 3 * day);
    agent.logs("expired 3 days ago").await;
    let (code, output) = check().await;
    assert!(code == 2 && output.contains("expired 3 days ago"), "{output}");
    let health = admin.get("/healthz").await;
    assert!(health.status == 503 && health.text().contains("expired"), "{health:?}");
    assert!(admin.get("/").await.text().contains("expired 3 days ago"));
    let seconds = (now - 3 * day).duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
    let metric =
        format!("certificate_expiry_timestamp_seconds{{source=\"{}\"}} {seconds}", file.display());
    assert!(admin.get("/metrics").await.text().contains(&metric));
    site.replicas[0].lists(2).await;
    assert!(manager.status().await["warnings"][0]["cause"].as_str().unwrap().contains("expired"));
}

#[tokio::test]
async fn the_pages_show_a_tunnels_bytes_and_the_requests_inside_it() {
    let site = TlsSite::managed(&[0, 120], "").await;
    let respond = |seen: &fareway_rig::Seen| {
        page(if seen.uri() == "/bad" { 500 } else { 200 }, vec![0; 10_000])
    };
    site.replicas[0].origin.change(|service| *service = Service::delayed(20).answering(respond));
    let proxy = site.proxy(NO_CHANCE).await;
    let mut tab = site.tab(&proxy, Protocol::Http2);
    for target in ["/", "/bad"].repeat(10) {
        tab.load(target).await.unwrap();
    }
    let near = proxy.replica(&site.urls[0]).await;
    assert!(
        near["open_tunnels"] == 1 && near["tunnel_bytes_received"].as_u64() > Some(200_000),
        "{near}"
    );
    assert_eq!(proxy.replica(&site.urls[1]).await["tunnel_bytes_received"], 0);
    until("the page has charts", async || {
        Client::of(&proxy).get("/").await.text().contains("Open tunnels")
    })
    .await;
    let answers = &site.replicas[0].agent.status().await["last_minute"];
    assert!(
        answers["server_errors"] == 10 && answers["median_ms"].as_f64() > Some(18.0),
        "{answers}"
    );
    drop(tab);
    until("it counts as closed", async || proxy.replica(&site.urls[0]).await["open_tunnels"] == 0)
        .await;
}

#[tokio::test]
async fn a_certificate_stored_in_format_1_is_served_with_its_authority_away() {
    let home = std::sync::Arc::new(tempfile::TempDir::new().unwrap());
    let file = home.path().join("acme/localhost.json");
    let sample = include_str!("../../samples/acme-v1.json");
    std::fs::create_dir(home.path().join("acme")).unwrap();
    let (away, secure) = (Port::reserve(), Port::reserve());
    let sample = sample.replace("127.0.0.1:14000", &away.address.to_string());
    std::fs::write(&file, &sample).unwrap();
    let arguments = format!(
        "--listen 127.0.0.1:0 --admin 127.0.0.1:0 --backend {} --site localhost --state-dir . \
         --tls-listen {1} --advertise https://{1} --acme https://{2}/dir",
        away.url(),
        secure.address,
        away.address
    );
    let agent = Program::start_in(home, "server-agent", &arguments).await;
    let metrics = Client::direct(agent.admin).get("/metrics").await.text();
    assert!(metrics.contains("/dir\"} 3298598934"), "{metrics}");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), sample);
}
