//! Mock repositories, and the requests of a package manager's session with one.

use bytes::Bytes;
use futures_util::StreamExt;
use http::Response;

use crate::files::{file, noise, with_header};
use crate::{Client, Origin, Seen, page};

/// Each has about 150 requests.
#[derive(Clone, Copy, Debug)]
pub enum Session {
    /// 50 listings of 40 kB whose links name their mirror, each with a wheel and its metadata.
    Uv,
    /// 25 modules, with a 404 for each prefix that is no module.
    Go,
    /// Three suites, and 138 packages.
    Apt,
    /// An index of no known kind, and 149 files of different dates.
    Unknown,
}

impl Session {
    pub const ALL: [Self; 4] = [Self::Uv, Self::Go, Self::Apt, Self::Unknown];

    /// A healthy mirror's answer.
    pub fn answer(request: &Seen) -> Response<Bytes> {
        let path = request.uri().path();
        let host = request.headers()["host"].to_str().unwrap();
        let number =
            path.bytes().fold(0_u64, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        match path.rsplit('/').next().unwrap() {
            _ if path.contains("absent") || path.contains("fareway-check") => page(404, "none"),
            "" => {
                let link = |n| {
                    format!(
                        "<a href='http://{host}/files/p-1.{n}-py3-none-any.whl#sha256={number:064}'>p</a>"
                    )
                };
                with_header(
                    file(request, String::from_iter((0..300).map(link)), 1),
                    "content-type",
                    "text/html",
                )
            }
            "list" => file(request, "v1.0.0\nv1.1.0\n", 1),
            "InRelease" => file(
                request,
                format!("Date: Mon, 01 Jan 2024 00:00:00 UTC\n{}", "x".repeat(50_000)),
                1,
            ),
            "catalogue.txt" => file(request, "files".repeat(500), 1),
            name if name.ends_with(".info") || name.ends_with(".mod") => {
                file(request, "module a", 2)
            }
            _ => file(request, noise(number, 5000), 2 + number % 300),
        }
    }

    /// The requests, in steps. Those of one step do not depend on each other.
    fn steps(self) -> Vec<Vec<String>> {
        let step = |count, pattern: &str| {
            Vec::from_iter((0..count).map(|n: u32| pattern.replace('N', &n.to_string())))
        };
        match self {
            Self::Uv => [
                "/simple/pN/",
                "/files/pN-1-py3-none-any.whl.metadata",
                "/files/pN-1-py3-none-any.whl",
            ]
            .map(|pattern| step(50, pattern))
            .into(),
            Self::Go => [
                "mN/@v/list",
                "absentN/@v/list",
                "mN/@v/v1.1.0.info",
                "mN/@v/v1.1.0.mod",
                "mN/@v/v1.0.0.mod",
                "mN/@v/v1.1.0.zip",
            ]
            .map(|pattern| step(25, &format!("/a.test/{pattern}")))
            .into(),
            Self::Apt => vec![
                step(3, "/dists/sN/InRelease"),
                step(3, "/dists/sN/main/binary-all/Packages.xz"),
                step(6, "/dists/s0/main/i18n/Translation-absentN"),
                step(138, "/pool/pN_1_all.deb"),
            ],
            Self::Unknown => vec![step(1, "/catalogue.txt"), step(149, "/data/N.dat")],
        }
    }

    /// Makes the requests under `base`, this many `at_once`, and checks their statuses.
    pub async fn run(self, client: &Client, base: &str, at_once: usize) {
        let get = async |path: String| {
            let answer = client.get(&format!("{base}{path}")).await;
            assert_eq!(answer.status, if path.contains("absent") { 404 } else { 200 }, "{path}");
        };
        for step in self.steps() {
            futures_util::stream::iter(step).for_each_concurrent(at_once, get).await;
        }
    }
}

/// The requests that `mirrors` have had, probes included, and the bytes of the bodies that they
/// have sent.
pub fn load_of<'a>(mirrors: impl IntoIterator<Item = &'a Origin>) -> [usize; 2] {
    let bytes = |mirror: &Origin| {
        let gets = mirror.seen().into_iter().filter(|request| request.method() == "GET");
        gets.map(|request| Session::answer(&request).body().len()).sum::<usize>()
    };
    let add = |[requests, sent]: [usize; 2], own: &Origin| {
        [requests + own.requests() + own.probes(), sent + bytes(own)]
    };
    mirrors.into_iter().fold([0, 0], add)
}
