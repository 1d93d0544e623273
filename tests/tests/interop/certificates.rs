//! A backend with the certificate that `openssl req -x509` makes.

use fareway_rig::{Client, Nginx, server_agent};
use tempfile::TempDir;

use crate::succeed;

#[tokio::test]
async fn a_backends_own_certificate_is_trusted_if_listed_and_any_other_makes_it_unhealthy() {
    let directory = TempDir::new().unwrap();
    for (name, address) in [("own", "127.0.0.1"), ("twin", "127.0.0.1"), ("misnamed", "192.0.2.1")]
    {
        let request = format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=backend \
             -addext subjectAltName=IP:{address} -keyout {name}.key -out {name}.pem"
        );
        succeed(directory.path(), &request).await;
    }
    let at = directory.path().display();
    for (served, listed, is_trusted) in
        [("own", "own", true), ("own", "twin", false), ("misnamed", "misnamed", false)]
    {
        let directives = format!(
            "ssl_certificate {at}/{served}.pem; ssl_certificate_key {at}/{served}.key; return 200;"
        );
        let nginx = Nginx::start_with("", "ssl", &directives).await;
        let agent = server_agent(&format!(
            "--backend https://{} --ca-file {at}/{listed}.pem",
            nginx.port.address
        ))
        .await;
        let statuses = [
            Client::of(&agent).get("/").await.status,
            Client::direct(agent.admin).get("/healthz").await.status,
        ];
        assert_eq!(statuses.map(|status| status == 200), [is_trusted; 2], "{served}, {listed}");
        assert_eq!(agent.log().contains("certificate"), !is_trusted, "{}", agent.log());
    }
}
