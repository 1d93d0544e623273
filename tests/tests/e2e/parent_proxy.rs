//! A client agent behind another proxy that wants a password.

use fareway_rig::raw::{Scripted, Wire, echo_heads, header, status};
use fareway_rig::{Client, client_agent, mirrors};

use crate::SITE;

#[tokio::test]
async fn requests_and_tunnels_go_through_the_parent_with_its_credentials() {
    let server = Scripted::start(echo_heads).await;
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, "ann:p@ss\n").unwrap();
    let parent = client_agent(&format!("--credentials-file {}", users.path().display())).await;
    let challenge = Client::of(&parent).get(&server.url()).await;
    assert!(challenge.status == 407 && challenge.header("proxy-authenticate").starts_with("Basic"));

    let proxy =
        mirrors([server.url()], &format!("--parent-proxy http://ann:p%40ss@{}", parent.address))
            .await;
    for target in [SITE, &server.url()] {
        let seen = Client::of(&proxy).get(target).await.text();
        assert_eq!(
            (
                header(&seen, "via").unwrap().split(',').count(),
                header(&seen, "proxy-authorization")
            ),
            (2, None)
        );
    }
    let (mut tunnel, _) = Wire::tunnel(proxy.address, server.address).await;
    tunnel.send("GET / HTTP/1.1\r\n\r\n").await;
    assert_eq!(status(&tunnel.head().await), 200);

    let wrong = client_agent(&format!("--parent-proxy http://ann:no@{}", parent.address)).await;
    assert!(
        Client::of(&wrong)
            .get(&server.url())
            .await
            .text()
            .contains("check the credentials in --parent-proxy")
    );
    assert_eq!(Wire::tunnel(wrong.address, server.address).await.1, 502);
}
