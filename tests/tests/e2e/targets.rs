//! Unusual targets and upgrades, at each agent.

use fareway_rig::raw::{Wire, echo_heads, header, status};
use fareway_rig::until;

use crate::fidelity::{Chain, always, request};

#[tokio::test]
async fn a_user_name_or_a_stray_asterisk_is_refused() {
    let chain = Chain::to(echo_heads).await;
    for address in [chain.proxy.address, chain.agent.address] {
        for target in ["http://site.test:x@other.test/", "http://a@site.test/", "*"] {
            let request = format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n\r\n");
            assert_eq!(Wire::status_of(address, request).await, 400, "{target}");
        }
    }
}

#[tokio::test]
async fn options_with_no_path_asks_about_the_whole_server() {
    let chain = Chain::to(echo_heads).await;
    for address in [chain.proxy.address, chain.agent.address] {
        for (path, expected) in [("", "OPTIONS * "), ("/", "OPTIONS / "), ("?a", "OPTIONS /?a ")] {
            let mut wire = Wire::connect(address).await;
            wire.send(request("OPTIONS", path, "")).await;
            assert!(wire.message().await.1.starts_with(expected.as_bytes()), "{path}");
        }
    }
}

#[tokio::test]
async fn an_upgrade_that_is_ignored_changes_nothing_for_later_requests() {
    let chain = Chain::with("--idle-timeout 500ms", echo_heads).await;
    for address in [chain.proxy.address, chain.agent.address] {
        let mut wire = Wire::connect(address).await;
        let upgrade = "Connection: Upgrade\r\nUpgrade: x\r\nContent-Length: 0\r\n";
        wire.send(request("GET", "/", upgrade) + &request("GET", "/?q=\"a\"", "")).await;
        wire.message().await;
        assert!(wire.message().await.1.starts_with(b"GET /?q=\"a\" "));
        wire.send("GET / HTTP/1.1\r\nX: ").await;
        until("a dripping head is cut off", async || !wire.send("a").await).await;
    }
}

#[tokio::test]
async fn a_demand_to_upgrade_keeps_its_protocol() {
    let demand =
        "HTTP/1.1 426 No\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nContent-Length: 0\r\n\r\n";
    let chain = Chain::to(always(demand)).await;
    let head = chain.ask("GET", "/", "").await.head().await;
    assert_eq!((status(&head), header(&head, "upgrade")), (426, Some("websocket")));
}
