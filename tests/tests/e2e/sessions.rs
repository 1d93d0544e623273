//! A user stays the same user, and nobody else becomes that user.

use std::collections::HashSet;
use std::net::SocketAddr;

use fareway_rig::raw::{Scripted, Wire, header, ok, status};
use fareway_rig::{
    Answer, Client, Port, Program, Service, client_agent, fixed_pool, mirrors, page, server_agent,
    until,
};
use futures_util::future::join_all;

use crate::peers::knows_peers;

/// A server that authenticates the connection in two steps, and then answers with the user's name.
async fn ntlm(mut wire: Wire) {
    let mut is_challenged = false;
    let mut user = None;
    while let (head, _) = wire.message().await
        && !head.is_empty()
    {
        match header(&head, "authorization").and_then(|value| value.split_once(' ')) {
            Some((_, "hello")) => is_challenged = true,
            Some((_, name)) if is_challenged => user = Some(name.to_owned()),
            _ => {}
        }
        let refusal = "HTTP/1.1 401 No\r\nWWW-Authenticate: NTLM\r\nContent-Length: 2\r\n\r\nno";
        wire.send(user.as_ref().map_or(refusal.into(), ok)).await;
    }
}

/// The head and the body of the answer to a request with these `credentials`.
async fn ask(wire: &mut Wire, method: &str, host: &str, credentials: &str) -> (String, String) {
    let line = if credentials.is_empty() { "X" } else { "Authorization" };
    let headers = format!("Host: {host}\r\n{line}: {credentials}\r\nContent-Length: 0");
    wire.send(format!("{method} http://{host}/ HTTP/1.1\r\n{headers}\r\n\r\n")).await;
    let (head, body) = wire.message().await;
    (head, String::from_utf8(body).unwrap())
}

/// Two users log in at once through `address`, while strangers ask between their steps.
async fn keeps_users_apart(address: SocketAddr, host: &str) {
    let strangers_are_refused = async || {
        for _ in 0..4 {
            let (head, body) = ask(&mut Wire::connect(address).await, "GET", host, "").await;
            assert_eq!(status(&head), 401, "a stranger was served as {body}");
        }
    };
    let mut users = Vec::new();
    for (scheme, name) in [("NTLM", "first"), ("negotiate", "second")] {
        let mut wire = Wire::connect(address).await;
        ask(&mut wire, "GET", host, &format!("{scheme} hello")).await;
        users.push((wire, scheme, name));
        strangers_are_refused().await;
    }
    for (wire, scheme, name) in &mut users {
        assert_eq!(ask(wire, "GET", host, &format!("{scheme} {name}")).await.1, *name);
        strangers_are_refused().await;
    }
    for method in ["GET", "POST"].repeat(5) {
        for (wire, _, name) in &mut users {
            assert_eq!(ask(wire, method, host, "").await.1, *name);
        }
    }
    drop(users);
    strangers_are_refused().await;
}

/// Two agents that list each other, each before a server of its own.
async fn ntlm_pair(arguments: &str) -> (Vec<Scripted>, Vec<Program>, String) {
    let servers = join_all([(); 2].map(|()| Scripted::start(ntlm))).await;
    let ports = [Port::reserve(), Port::reserve()];
    let list: String = ports.iter().map(|port| format!("--replica {} ", port.url())).collect();
    let mut agents = Vec::new();
    for (port, server) in ports.into_iter().zip(&servers) {
        let arguments = format!("--backend {} {list} {arguments}", server.url());
        agents.push(port.start("server-agent", &arguments).await);
    }
    (servers, agents, list)
}

#[tokio::test]
async fn an_authenticated_connection_is_its_clients_alone_through_either_agent() {
    let (servers, agents, _) = ntlm_pair("").await;
    keeps_users_apart(agents[0].address, "site.test").await;
    // A server with no agent, and then a site whose list is learned in mid-handshake.
    let proxy = client_agent("-k 0").await;
    keeps_users_apart(proxy.address, &servers[0].address.to_string()).await;
    keeps_users_apart(proxy.address, &agents[0].address.to_string()).await;
    let proxy = mirrors(servers.iter().map(Scripted::url).chain(["+credentials".into()]), "-k 0");
    let proxy = proxy.await;
    keeps_users_apart(proxy.address, "site.test").await;
    let (head, _) = ask(&mut Wire::connect(proxy.address).await, "GET", "site.test", "").await;
    assert_eq!(header(&head, "proxy-support"), Some("Session-Based-Authentication"));
}

#[tokio::test]
async fn an_authenticated_connection_is_its_clients_alone_among_peers() {
    let (_servers, agents, list) = ntlm_pair("--plain-clients forward --max-load 0").await;
    let dispatcher = server_agent(&format!("--plain-clients forward {list}")).await;
    knows_peers(&agents[0], 1).await;
    knows_peers(&dispatcher, 2).await;
    keeps_users_apart(agents[0].address, "site.test").await;
    keeps_users_apart(dispatcher.address, "site.test").await;
}

/// `/login` sets a cookie, and a path that is a number is answered with that status.
fn application() -> Service {
    Service::default().answering(|request| {
        let mut response = page(request.uri().path()[1..].parse().unwrap_or(200), "");
        if request.uri() == "/login" {
            response.headers_mut().insert("set-cookie", "session=1".parse().unwrap());
        }
        response
    })
}

#[tokio::test]
async fn a_session_outlasts_errors_and_moves_when_its_replica_dies() {
    let mut pool = fixed_pool([(); 2].map(|()| (application(), "--sticky"))).await;
    let proxy = client_agent("-k 0").await;
    let client = Client::of(&proxy);
    let site = pool[0].url();
    client.get(&format!("{site}/login")).await;
    for status in [500, 200, 502, 503, 504, 500, 500, 200] {
        assert_eq!(client.get(&format!("{site}/{status}")).await.status, status);
    }
    assert_eq!(pool[1].origin.requests(), 0);
    pool[0].origin.stop().await;
    assert_eq!(client.get(&site).await.status, 200);
}

fn cookies_of(answer: &Answer) -> String {
    let lines = answer.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap());
    lines.map(|line| line.split(';').next().unwrap()).collect::<Vec<_>>().join("; ")
}

#[tokio::test]
async fn a_session_that_began_at_a_peer_stays_there_whichever_agent_is_asked() {
    let arguments = "--sticky --plain-clients forward --max-load 0";
    let mut pool = fixed_pool([(); 3].map(|()| (application(), arguments))).await;
    join_all(pool.iter().map(|replica| knows_peers(&replica.agent, 2))).await;
    let clients: Vec<Client> = pool.iter().map(|replica| Client::of(&replica.agent)).collect();
    assert_eq!(clients[0].get("/").await.header("set-cookie"), "");

    let login = clients[0].get("/login").await;
    let holds_it = |origin: SocketAddr| origin.to_string() == login.header("x-origin");
    let holder = pool.iter().position(|replica| holds_it(replica.origin.address())).unwrap();
    assert_ne!(holder, 0);
    let cookies = cookies_of(&login);
    let mut answerers = HashSet::new();
    for client in &clients {
        for (method, path) in [("GET", "/"), ("GET", "/503"), ("GET", "/502"), ("POST", "/")] {
            let answer = client.send(method, path, &[("cookie", &cookies)], "").await;
            answerers.insert(answer.header("x-origin").to_owned());
        }
    }
    assert_eq!(answerers, HashSet::from([login.header("x-origin").to_owned()]));

    pool[holder].agent.kill();
    let again = clients[0].get_with("/login", &[("cookie", &cookies)]).await;
    assert!(cookies_of(&again).contains("fareway-replica=") && cookies_of(&again) != cookies);
}

#[tokio::test]
async fn a_slow_request_at_a_peer_runs_once_and_one_at_a_frozen_peer_is_served_here() {
    let passing = "--plain-clients forward --max-load 0";
    let arguments = [passing, "--response-timeout 300ms"];
    let pool = fixed_pool(arguments.map(|arguments| (Service::default(), arguments))).await;
    knows_peers(&pool[0].agent, 1).await;
    let client = Client::of(&pool[0].agent);
    assert_eq!(client.get("/?work=60000").await.status, 504);
    assert_eq!((pool[0].origin.requests(), pool[1].origin.requests()), (0, 1));

    pool[1].agent.signal(rustix::process::Signal::STOP);
    assert_eq!(client.get("/").await.status, 200);
    until("it was served here", async || pool[0].origin.requests() == 1).await;
}
