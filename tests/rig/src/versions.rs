//! A site whose page comes in three sizes.

use std::io::Write;

use tempfile::NamedTempFile;

use crate::{Answer, Client, Origin, Port, Program, Seen, Service, page};

/// The sizes of the full, the medium and the light version.
pub const SIZES: [usize; 3] = [40_000, 10_000, 1_000];

/// A manifest file that maps each path to `<file>` tags with these attributes.
pub fn manifest(mappings: &[(&str, Vec<String>)]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(xml(mappings).as_bytes()).unwrap();
    file
}

pub fn xml(mappings: &[(&str, Vec<String>)]) -> String {
    let mapping = |(path, files): &(&str, Vec<String>)| {
        let files: String =
            files.iter().map(|attributes| format!("<file {attributes}/>\n")).collect();
        format!("<virtualfile path='{path}'>\n{files}</virtualfile>\n")
    };
    format!(
        "<servermanifest>\n{}</servermanifest>\n",
        mappings.iter().map(mapping).collect::<String>()
    )
}

/// The attributes that map the three versions at `origin`.
pub fn versions_at(origin: &str) -> Vec<String> {
    [("high", 1.0), ("medium", 0.5), ("low", 0.0)]
        .map(|(name, b)| format!("url='{origin}/{name}/' bandwidth='{b}'"))
        .into()
}

/// Serves the versions. As with files copied together, their validators are all the same.
pub fn serve_versions(request: &Seen) -> http::Response<bytes::Bytes> {
    let version = ["/high", "/medium", "/low"]
        .iter()
        .position(|prefix| request.uri().path().starts_with(prefix));
    let mut response = match version {
        _ if request.headers().get("if-none-match").is_some_and(|tag| tag == "\"v1\"") => {
            page(304, "")
        }
        Some(version) => page(200, vec![b'x'; SIZES[version]]),
        None => page(404, ""),
    };
    for (name, value) in [
        ("etag", "\"v1\""),
        ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
        ("cache-control", "max-age=3600"),
    ] {
        response.headers_mut().insert(name, value.parse().unwrap());
    }
    response
}

pub struct VersionedSite {
    pub origin: Origin,
    pub agent: Program,
    pub client: Client,
    _manifest: NamedTempFile,
}

impl VersionedSite {
    pub async fn start(port: Port, service: Service, arguments: &str) -> Self {
        let origin = Origin::start(service.answering(serve_versions)).await;
        let file = manifest(&[("/", versions_at(&origin.url()))]);
        let agent = port
            .start("server-agent", &format!("--manifest {} {arguments}", file.path().display()))
            .await;
        Self { origin, client: Client::of(&agent), agent, _manifest: file }
    }

    pub fn fetch(&self) -> impl Future<Output = Answer> + use<> {
        self.client.fetch("/page")
    }
}
