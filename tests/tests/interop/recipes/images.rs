//! skopeo, with Docker's own registry. Each mirror takes only the tokens of its own server.

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use fareway_rig::files::{gzip, sha256};
use fareway_rig::{DelayLine, Origin, Port, Process, Service, ms, page};
use serde_json::json;
use tempfile::TempDir;

use super::{Home, RUNS, put, shell};

const IMAGE: &str = "library/hello";

struct Registry {
    port: Port,
    tokens: Origin,
    _process: Process,
    directory: TempDir,
}

impl Registry {
    async fn start() -> Self {
        let (port, directory) = (Port::reserve(), TempDir::new().unwrap());
        let signing_key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let cert = rcgen::CertificateParams::default().self_signed(&signing_key).unwrap();
        let issuer = rcgen::CertifiedKey { cert, signing_key };
        let token = json!({ "token": token(&issuer) }).to_string();
        let tokens =
            Origin::start(Service::default().answering(move |_| page(200, token.clone()))).await;
        put(&directory.path().join("issuer.pem"), &issuer.cert.pem());
        let settings = json!({
            "version": "0.1",
            "log": { "level": "error", "accesslog": { "disabled": true } },
            "storage": { "filesystem": { "rootdirectory": directory.path().join("data") } },
            "http": { "addr": port.address },
            "auth": { "token": {
                "realm": tokens.url(), "service": "test", "issuer": "test", "rootcertbundle": "issuer.pem",
            } },
        });
        put(&directory.path().join("settings.yml"), &settings.to_string());
        let mut command = Command::new("docker-registry");
        let _process =
            Process::spawn(command.args(["serve", "settings.yml"]).current_dir(&directory));
        port.is_open().await;
        Self { port, tokens, _process, directory }
    }

    /// Pushes an image that was built on this `day` of January, and returns the name of its layer.
    async fn push(&self, day: u32) -> String {
        let layout = self.directory.path().join("layout");
        put(&layout.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#);
        let blob = |kind: &str, content: &[u8]| {
            let path = layout.join("blobs/sha256").join(sha256(content));
            put(&path, "");
            std::fs::write(path, content).unwrap();
            let digest = format!("sha256:{}", sha256(content));
            json!({ "mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest, "size": content.len() })
        };
        let layer = gzip(&day.to_string());
        let configuration = json!({
            "created": format!("2024-01-{day:02}T00:00:00Z"), "architecture": "amd64", "os": "linux",
            "rootfs": { "type": "layers", "diff_ids": [format!("sha256:{}", sha256(day.to_string().as_bytes()))] },
        });
        let manifest = json!({
            "schemaVersion": 2,
            "config": blob("config.v1+json", configuration.to_string().as_bytes()),
            "layers": [blob("layer.v1.tar+gzip", &layer)],
        });
        let manifests = [blob("manifest.v1+json", manifest.to_string().as_bytes())];
        put(
            &layout.join("index.json"),
            &json!({ "schemaVersion": 2, "manifests": manifests }).to_string(),
        );
        let to = format!("docker://{}/{IMAGE}", self.port.address);
        shell(
            self.directory.path(),
            &format!("{SKOPEO} copy --dest-tls-verify=false oci:layout {to}"),
        )
        .await;
        sha256(&layer)
    }
}

const SKOPEO: &str = "/usr/bin/skopeo --insecure-policy";

/// A JSON Web Token that allows anything with the image for an hour.
fn token(issuer: &rcgen::CertifiedKey<rcgen::KeyPair>) -> String {
    let header =
        json!({ "typ": "JWT", "alg": "ES256", "x5c": [BASE64_STANDARD.encode(issuer.cert.der())] });
    let claims = json!({
        "iss": "test", "aud": "test", "exp": SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 3600,
        "access": [{ "type": "repository", "name": IMAGE, "actions": ["pull", "push"] }],
    });
    let signed =
        [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let key = issuer.signing_key.serialize_der();
    let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &key).unwrap();
    let signature = key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

#[tokio::test]
async fn skopeo() {
    let (dead, stale, fresh) = (Port::reserve(), Registry::start().await, Registry::start().await);
    stale.push(1).await;
    let layer = fresh.push(2).await;
    let distance = DelayLine::start(fresh.port.address, ms(20));
    for _ in 0..RUNS {
        let home = Home::listing(&[dead.url(), stale.port.url(), distance.port.url()]);
        home.put("auth.json", r#"{"auths":{"docker.io":{"auth":"dXNlcjpzZWNyZXQ="}}}"#);
        home.wrap("skopeo", &format!("env REGISTRY_AUTH_FILE=HOME/auth.json {SKOPEO}"));
        home.run(
            &super::recipe("Container images").replace("@mirrors.txt", "@mirrors.txt,+cleartext"),
        )
        .await;
        assert!(home.path("hello").join(&layer).exists());
        let address = "${FAREWAY_URL#http://}/name";
        let copy =
            format!("skopeo copy --src-tls-verify=false docker://{address}/{IMAGE} dir:local");
        home.run(&format!("client-agent run --site name=@mirrors.txt -- sh -ec '{copy}'")).await;
        assert!(home.path("local").join(&layer).exists());
    }
    for request in stale.tokens.seen().iter().chain(&fresh.tokens.seen()) {
        assert!(!request.headers().contains_key("authorization"), "{request:?}");
    }
}
