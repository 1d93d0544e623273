//! A traffic spike on a real server's page that is compressed and chunked, and so states no length.

use fareway_rig::files::noise;
use fareway_rig::load::open_loop;
use fareway_rig::{Client, Nginx, Port, Replica, Service, manager, ms, server_agent, until};

#[tokio::test]
async fn a_chunked_page_is_rescued() {
    let registry = manager("").await;
    let joins = format!("--community {} --rescue-interval 200ms", registry.url());
    let rescuer = Replica::start(
        Port::reserve(),
        Service::default(),
        &format!("{joins} --bandwidth-cap 80MB/s"),
    )
    .await;
    rescuer.agent.logs("registered with the community").await;
    // Server-side includes make nginx chunk for clients that take no gzip, too.
    let nginx = Nginx::start("gzip on; gzip_proxied any; ssi on;").await;
    let text: String = noise(1, 50_000).iter().map(|byte| format!("{byte:02x}")).collect();
    nginx.put("page.html", &text);
    let origin =
        server_agent(&format!("--backend {} {joins} --bandwidth-cap 1MB/s", nginx.url())).await;
    origin.logs("registered with the community").await;
    let url = format!("{}/page.html", origin.url());
    assert_eq!(Client::follow(url.clone()).await.header("transfer-encoding"), "chunked");

    // Five times the cap.
    let spike = async |seconds: u64| {
        open_loop(50.0, ms(1000 * seconds), 1, |_| Client::follow(url.clone())).await
    };
    let redirected = async || origin.status().await["events"]["redirected"].as_u64().unwrap();
    until("clients are redirected", async || {
        spike(1).await;
        redirected().await > 0
    })
    .await;
    let before = redirected().await;
    let tally = spike(4).await;
    assert_eq!(tally.assert_no_failure().bytes(), tally.0.len() * text.len());
    assert!(2 * (redirected().await - before) > tally.0.len() as u64);
}
