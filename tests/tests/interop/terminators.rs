//! Peers that each stand behind an nginx that ends TLS.

use fareway_rig::{Authority, Client, Nginx, Port, Replica, Service, token_flag, until};
use futures_util::future::join_all;

#[tokio::test]
async fn they_hear_each_other_and_miss_one_whose_nginx_lives_on() {
    let authority = Authority::default();
    let certificate = authority.issue(&["127.0.0.1"]).display().to_string();
    let ports = [Port::reserve(), Port::reserve()];
    let fronts = join_all(ports.iter().map(async |port| {
        let directives = format!(
            "ssl_certificate {certificate}; ssl_certificate_key {certificate};
             location / {{ proxy_pass {}; }}",
            port.url()
        );
        Nginx::start_with("", "ssl", &directives).await
    }))
    .await;
    let urls = [0, 1].map(|n| format!("https://{}", fronts[n].port.address));
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    let common = format!(
        "--plain-clients redirect --max-load 0 --replica {} --replica {} {token} --ca-file {}",
        urls[0],
        urls[1],
        authority.file().display()
    );
    let mut pool = Vec::new();
    for (port, url) in ports.into_iter().zip(&urls) {
        let arguments = format!("--advertise {url} {common}");
        pool.push(Replica::start(port, Service::default(), &arguments).await);
    }
    let clients = [0, 1].map(|n| Client::of(&pool[n].agent));
    for (client, other) in clients.iter().zip(urls.iter().rev()) {
        let is_sent_on = async || client.get("/").await.header("location").starts_with(other);
        until("it redirects to its peer", is_sent_on).await;
    }
    pool[1].agent.kill();
    until("it keeps its clients", async || clients[0].get("/").await.status == 200).await;
}
