//! `--decrypt`: requests inside a tunnel are routed one by one, and servers are checked as a
//! browser would.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fareway_rig::http2::Http2Client;
use fareway_rig::raw::{Scripted, Wire, header, status};
use fareway_rig::{
    Authority, Client, Decrypting, Origin, Protocol, Service, Tab, Terminator, TlsSite, page, until,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

const SITE: &str = "site.test:443";

/// A mock web server behind TLS.
struct Server {
    origin: Origin,
    front: Terminator,
}

impl Server {
    async fn start(certificate: &Path, service: Service) -> Self {
        let origin = Origin::start(service).await;
        Self { front: Terminator::start(certificate, origin.address()), origin }
    }

    async fn valid(authority: &Authority) -> Self {
        Self::start(&authority.issue(&["127.0.0.1", "localhost"]), Service::default()).await
    }

    fn url(&self) -> String {
        format!("https://{}", self.front.port.address)
    }

    fn name(&self) -> String {
        format!("localhost:{}", self.front.port.address.port())
    }
}

async fn mirrored(authority: &Authority, list: &[String]) -> Decrypting {
    let arguments = format!("-k 0 --decrypt site.test --site site.test={}", list.join(","));
    Decrypting::start(authority, &arguments).await
}

/// The web servers that give 40 pages, none of which may fail.
async fn servers_of(tab: &mut Tab) -> usize {
    let mut servers = HashSet::new();
    for _ in 0..40 {
        servers.insert(tab.load("/").await.unwrap());
    }
    servers.len()
}

#[tokio::test]
async fn one_connection_uses_every_replica_and_outlives_them_with_no_failed_page() {
    for protocol in [Protocol::Http1, Protocol::Http2] {
        let mut site = TlsSite::managed(&[0, 0, 0], "").await;
        let agent = Decrypting::start(&site.authority, "-k 0 --decrypt localhost").await;
        let mut tab = agent.tab(&site.name, protocol);
        until("every replica is used", async || servers_of(&mut tab).await == 3).await;
        let seen = site.replicas[0].origin.last();
        assert_eq!(seen.headers()["host"], *site.name);
        assert_eq!(seen.headers()["x-forwarded-proto"], "https");
        site.order(&format!("drain {}", site.urls[0])).await;
        until("the drained one is left", async || servers_of(&mut tab).await == 2).await;
        site.replicas[2].agent.kill();
        assert_eq!((servers_of(&mut tab).await, tab.handshakes), (1, 1));
    }
}

#[tokio::test]
async fn a_session_keeps_its_replica_across_connections() {
    let site = TlsSite::fixed(&[0, 0, 0], "--sticky").await;
    let agent = Decrypting::start(&site.authority, "-k 0 --decrypt localhost").await;
    let request = format!("GET / HTTP/1.1\r\nHost: {}\r\nCookie: a=1", site.name);
    for _ in 0..20 {
        assert_eq!(status(&agent.ask(&site.name, &request).await), 200);
    }
    assert_eq!(agent.proxy.replicas().await.len(), 3);
    let pages = |n: usize| site.replicas[n].origin.seen().iter().filter(|r| r.uri() == "/").count();
    assert_eq!([0, 1, 2].map(pages), [0, 0, 20]);
}

#[tokio::test]
async fn a_request_must_be_for_the_name_of_its_tunnel() {
    let authority = Authority::default();
    let mirror = Server::valid(&authority).await;
    let agent = mirrored(&authority, &[mirror.url()]).await;
    let own = agent.proxy.address;
    for (lines, expected) in [
        ("GET / HTTP/1.1\r\nHost: SITE.test.:443".into(), 200),
        ("GET https://site.test/ HTTP/1.1\r\nHost: site.test".into(), 200),
        ("GET / HTTP/1.0".into(), 200),
        ("GET / HTTP/1.1\r\nHost: other.test".into(), 421),
        ("GET / HTTP/1.1\r\nHost: site.test:8443".into(), 421),
        ("GET https://other.test/ HTTP/1.1\r\nHost: site.test".into(), 421),
        ("GET http://site.test/ HTTP/1.1\r\nHost: site.test".into(), 421),
        (format!("GET /status.json HTTP/1.1\r\nHost: {own}"), 421),
        ("CONNECT site.test:443 HTTP/1.1\r\nHost: site.test".into(), 400),
    ] {
        assert_eq!(status(&agent.ask(SITE, &lines).await), expected, "{lines}");
    }
    let client = Http2Client::over(agent.connect(SITE, "h2").await).await;
    assert_eq!(client.get("https://other.test/").await.status, 421);
    assert_eq!(client.get("https://site.test/status.json").await.text(), "hello\n");
    assert_eq!(mirror.origin.requests(), 4);
}

#[tokio::test]
async fn other_names_and_other_protocols_are_tunnelled_untouched() {
    let authority = Authority::default();
    let agent = Decrypting::start(&authority, "--decrypt localhost --decrypt *.corp.test").await;
    let server = Server::valid(&authority).await;
    let address = server.front.port.address.to_string();
    Tab::new(authority.pem(), agent.proxy.address, &address, Protocol::Http1)
        .load("/")
        .await
        .unwrap();
    assert!(!server.origin.last().headers().contains_key("via"));

    let greeter = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = greeter.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = greeter.accept().await {
            socket.write_all(b"220 ready\r\n").await.unwrap();
            let (mut reader, mut writer) = socket.split();
            tokio::io::copy(&mut (&mut reader).take(6), &mut writer).await.unwrap();
        }
    });
    for waits_for_greeting in [true, false] {
        let name = format!("localhost:{port}");
        let (mut wire, _) = Wire::tunnel(agent.proxy.address, name).await;
        let mut heard = if waits_for_greeting { wire.take(11).await } else { Vec::new() };
        wire.send("HELO\r\n").await;
        heard.extend(wire.rest().await.0);
        assert_eq!(heard, b"220 ready\r\nHELO\r\n");
    }
    let script = Client::of(&agent.proxy).get("/proxy.pac").await.text();
    assert!(
        script.contains(r#""localhost":true"#) && script.contains(r#"".corp.test""#),
        "{script}"
    );
}

#[tokio::test]
async fn a_websocket_goes_through() {
    let echo = Scripted::start(|mut wire: Wire| async move {
        wire.head().await;
        wire.send("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n").await;
        let bytes = wire.take(4).await;
        wire.send(bytes).await;
    })
    .await;
    let authority = Authority::default();
    let front = Terminator::start(&authority.issue(&["127.0.0.1"]), echo.address);
    let agent = mirrored(&authority, &[format!("https://{}", front.port.address)]).await;
    let mut session = agent.connect(SITE, "http/1.1").await;
    let upgrade = "Connection: upgrade\r\nUpgrade: websocket";
    let request = format!("GET / HTTP/1.1\r\nHost: site.test\r\n{upgrade}\r\n\r\nping");
    session.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    session.read_to_string(&mut response).await.unwrap();
    assert!(status(&response) == 101 && response.ends_with("\r\n\r\nping"), "{response}");
}

#[tokio::test]
async fn a_mirror_with_a_bad_certificate_is_never_served_and_its_fault_is_named() {
    let (authority, stranger) = (Authority::default(), Authority::default());
    let expired = authority.file().with_file_name("expired.pem");
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    authority.issue_until(&expired, &["127.0.0.1"], Some(yesterday));
    let mut bad = Vec::new();
    for (certificate, fault) in [
        (expired, "has expired"),
        // A mirror must prove its own name.
        (authority.issue(&["site.test"]), "for another name"),
        (stranger.issue(&["127.0.0.1"]), "not trusted"),
    ] {
        bad.push((Server::start(&certificate, Service::default()).await, fault));
    }
    let mut urls = Vec::from_iter(bad.iter().map(|(server, _)| server.url()));
    let response = mirrored(&authority, &urls).await.get(SITE, "/").await;
    assert!(status(&response) == 502 && response.contains("has a valid certificate"), "{response}");
    assert!(bad.iter().all(|(_, fault)| response.contains(fault)), "{response}");

    let good = Server::valid(&authority).await;
    urls.push(good.url());
    let agent = mirrored(&authority, &urls).await;
    let mut tab = agent.tab(SITE, Protocol::Http2);
    for (server, fault) in &bad {
        until(fault, async || {
            assert_eq!(tab.load("/").await.unwrap(), good.origin.address());
            Client::of(&agent.proxy).get("/").await.text().contains(fault)
        })
        .await;
        assert!(agent.proxy.replica(&server.url()).await["set_aside"].to_string().contains(fault));
        assert_eq!(server.origin.requests(), 0);
    }
}

#[tokio::test]
async fn a_learned_replica_must_prove_the_sites_name_and_be_neither_plain_nor_a_rescuer() {
    let authority = Authority::default();
    let own_name_only = Server::start(&authority.issue(&["127.0.0.1"]), Service::default()).await;
    let (site, rescuer) = (Server::valid(&authority).await, Server::valid(&authority).await);
    let plain = Origin::start(Service::default()).await;
    let [a, b, c, d] = [site.url(), own_name_only.url(), plain.url(), rescuer.url()];
    let list = format!(r#""{a}/", "{b}/", "{c}/", "{d}/";rescuer"#);
    let listing = Service::default().answering(move |_| {
        let mut response = page(200, "hello");
        let headers = response.headers_mut();
        headers.insert("replica-date", "Thu, 01 Jan 2026 00:00:00 GMT".parse().unwrap());
        headers.insert("replica-addresses", list.parse().unwrap());
        response
    });
    site.origin.change(|service| *service = listing);
    let agent = Decrypting::start(&authority, "-k 0 --decrypt localhost").await;
    let mut tab = agent.tab(&site.name(), Protocol::Http1);
    until("the impostor is set aside", async || {
        assert_eq!(servers_of(&mut tab).await, 1);
        agent.proxy.replica(&b).await["set_aside"] == "has a certificate for another name"
    })
    .await;
    assert_eq!(agent.proxy.replicas().await.len(), 2);

    let response = agent.get(&own_name_only.name(), "/").await;
    assert!(response.contains("certificate for another name than localhost"), "{response}");
}

#[tokio::test]
async fn an_http_mirror_is_used_only_if_the_users_list_says_so() {
    let authority = Authority::default();
    let (secure, plain) =
        (Server::valid(&authority).await, Origin::start(Service::default()).await);
    let lister = Origin::start(Service::default()).await;
    let list = format!("{}\n{}\n", secure.url(), plain.url());
    lister.change(|service| {
        *service = Service::default().answering(move |_| page(200, list.clone()))
    });
    for (list, servers, warns) in [
        (vec![secure.url(), plain.url()], 1, false),
        (vec![format!("@{}/list", lister.url())], 1, false),
        (vec![secure.url(), plain.url(), "+cleartext".into()], 2, true),
        (vec![plain.url()], 1, true),
    ] {
        let agent = mirrored(&authority, &list).await;
        assert_eq!(servers_of(&mut agent.tab(SITE, Protocol::Http1)).await, servers, "{list:?}");
        assert_eq!(plain.connections() > 0, warns, "{list:?}");
        assert_eq!(agent.proxy.log().contains("unprotected"), warns, "{list:?}");
    }
}

#[tokio::test]
async fn a_mirror_gets_no_secret_and_binds_the_site_to_nothing() {
    let authority = Authority::default();
    let mirror = Server::valid(&authority).await;
    let location = format!("{}/pub/dir/", mirror.url());
    let redirecting = Service::default().answering(move |_| {
        let response = http::Response::builder().status(301).header("location", &location);
        let response = response.header("set-cookie", "a=1").header("alt-svc", "h2=\"a.test:443\"");
        response.header("strict-transport-security", "max-age=9").body("".into()).unwrap()
    });
    mirror.origin.change(|service| *service = redirecting);
    let agent = mirrored(&authority, &[format!("{}/pub", mirror.url())]).await;
    let request =
        "GET /dir HTTP/1.1\r\nHost: site.test\r\nCookie: a=1\r\nAuthorization: Basic YQ==";
    let response = agent.ask(SITE, request).await;
    assert_eq!(header(&response, "location"), Some("https://site.test/dir/"));
    for name in ["set-cookie", "alt-svc", "strict-transport-security"] {
        assert_eq!(header(&response, name), None);
    }
    for name in ["cookie", "authorization", "replica-scheme"] {
        assert!(!mirror.origin.last().headers().contains_key(name), "{name}");
    }
}

#[tokio::test]
async fn a_request_in_progress_outlasts_the_agents_stop() {
    let authority = Authority::default();
    let mirror = Server::start(&authority.issue(&["127.0.0.1"]), Service::delayed(1500)).await;
    let mut agent = mirrored(&authority, &[mirror.url()]).await;
    let mut tab = agent.tab(SITE, Protocol::Http2);
    let stop = async {
        until("the request is at the mirror", async || mirror.origin.requests() == 1).await;
        agent.proxy.stop().await
    };
    let (page, exit) = tokio::join!(tab.load("/"), stop);
    assert!(page.is_ok() && exit.success(), "{page:?} {exit}");
}
