//! A client agent proves who it is to a server agent, which tells its backend.

use fareway_rig::{Authority, Client, Port, Replica, Service, Sidecar, mirrors, until};

const HEADER: &str = "x-forwarded-client-cert";

#[tokio::test]
async fn only_a_client_with_a_certificate_is_served_and_both_ends_take_renewed_files() {
    let [servers, old, new] = <[Authority; 3]>::default();
    let (trusted, own) = (servers.file().with_file_name("clients.pem"), old.issue(&["shop.test"]));
    std::fs::write(&trusted, old.pem()).unwrap();
    let secure = Port::reserve();
    let flags = format!(
        "--tls-listen {} --tls-cert {} --client-ca {}",
        secure.address,
        servers.issue(&["127.0.0.1"]).display(),
        trusted.display()
    );
    let mut replica = Replica::start(Port::reserve(), Service::default(), &flags).await;
    let url = format!("https://{}", secure.address);
    let trust = format!("--ca-file {}", servers.file().display());
    let identity = format!("{trust} --client-cert {}", own.display());

    let forged = [(HEADER, "DNS=admin.test")];
    assert_eq!(Client::of(&replica.agent).get_with("/", &forged).await.status, 403);
    assert_eq!(Sidecar::start([url.clone()], &trust).await.client().get("/").await.status, 502);
    // Mirrors are strangers, and are not shown the certificate.
    let as_mirror = mirrors([url.clone()], &identity).await;
    assert_eq!(Client::of(&as_mirror).get("http://site.test/").await.status, 502);
    assert_eq!(replica.origin.requests(), 0);

    let sidecar = Sidecar::start([url.clone()], &identity).await;
    assert_eq!(sidecar.client().get_with("/", &forged).await.status, 200);
    let told =
        |replica: &Replica| replica.origin.last().headers()[HEADER].to_str().unwrap().to_owned();
    let first = told(&replica);
    assert!(first.starts_with("Hash=") && first.ends_with(";DNS=shop.test"), "{first}");
    assert!(first.contains(";Subject=\"CN=") && !first.contains("admin"), "{first}");

    new.issue_to(&own, &["renewed.shop.test"]);
    // This only ends the connection that the sidecar has kept.
    replica.agent.restart("").await;
    assert_eq!(sidecar.client().get("/").await.status, 502);
    std::fs::write(&trusted, new.pem()).unwrap();
    until("the new authority is trusted", async || sidecar.client().get("/").await.status == 200)
        .await;
    assert!(told(&replica).ends_with(";DNS=renewed.shop.test"));
}
