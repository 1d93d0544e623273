//! The manual's recipes for package managers, as printed. Each program meets four mirrors: a dead
//! one, a parked one, a stale one, and furthest away the only one that has version 2 of `hello`.

mod files;
mod images;
mod languages;
mod systems;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fareway_rig::{Authority, DelayLine, Nginx, Port, command, ms, run};
use tempfile::TempDir;

use crate::succeed;

const MANUAL: &str = include_str!("../../../../docs/package-managers.md");
/// Which mirror is asked first is left to chance, so each recipe is run from scratch this many times.
const RUNS: usize = 3;

struct Mirrors {
    stale: Nginx,
    fresh: Nginx,
    distance: DelayLine,
    parked: Nginx,
    dead: Port,
    /// Present if they speak TLS.
    authority: Option<Authority>,
}

impl Mirrors {
    /// `publish` adds a version of `hello` to the tree at a path, whose URL it is told.
    async fn start(directives: &str, publish: impl AsyncFn(&Path, &str, u32)) -> Self {
        Self::start_under(None, directives, publish).await
    }

    async fn start_tls(directives: &str, publish: impl AsyncFn(&Path, &str, u32)) -> Self {
        Self::start_under(Some(Authority::default()), directives, publish).await
    }

    async fn start_under(
        authority: Option<Authority>,
        directives: &str,
        publish: impl AsyncFn(&Path, &str, u32),
    ) -> Self {
        let certificate = authority.as_ref().map(|authority| authority.issue(&["127.0.0.1"]));
        let start = async |directives: &str| match certificate.as_deref().map(Path::display) {
            Some(file) => {
                let tls = format!("ssl_certificate {file}; ssl_certificate_key {file};");
                Nginx::start_with(&tls, "ssl", directives).await
            }
            None => Nginx::start(directives).await,
        };
        let fresh = start(directives).await;
        let mirrors = Self {
            stale: start(directives).await,
            distance: DelayLine::start(fresh.port.address, ms(20)),
            fresh,
            parked: start("default_type text/html; return 200 '<html>For sale</html>';").await,
            dead: Port::reserve(),
            authority,
        };
        let [_, _, stale_url, fresh_url] = mirrors.urls();
        let stale = mirrors.stale.root().join("pub");
        let fresh = mirrors.fresh.root().join("pub");
        for (root, url, version) in
            [(&stale, &stale_url, 1), (&fresh, &fresh_url, 1), (&fresh, &fresh_url, 2)]
        {
            fs::create_dir_all(root).unwrap();
            publish(root, url, version).await;
        }
        shell(&stale, "find . -exec touch -d '30 days ago' {} +").await;
        mirrors
    }

    fn urls(&self) -> [String; 4] {
        let fresh = self.distance.port.url();
        let scheme = if self.authority.is_some() { "https" } else { "http" };
        let urls = [self.dead.url(), self.parked.url(), self.stale.url(), fresh];
        urls.map(|url| url.replace("http", scheme) + "/pub")
    }
}

/// A user's home, which also stands for the root of the system.
struct Home(TempDir);

impl Home {
    fn new(mirrors: &Mirrors) -> Self {
        let home = Self::listing(&mirrors.urls());
        if let Some(file) = mirrors.authority.as_ref().map(Authority::file) {
            home.put(".config/fareway/client-agent.toml", &format!("ca-file = {file:?}"));
        }
        home
    }

    fn listing(urls: &[String]) -> Self {
        let home = Self(TempDir::new().unwrap());
        home.put("mirrors.txt", &urls.join("\n"));
        home
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    /// Writes a file, with this home's path for each `HOME`.
    fn put(&self, relative: &str, content: &str) {
        put(&self.path(relative), &content.replace("HOME", self.0.path().to_str().unwrap()));
    }

    fn read(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative))
            .unwrap_or_else(|error| panic!("{relative}: {error}"))
    }

    /// Makes `program` stand for `line`, which keeps the real one within this home.
    fn wrap(&self, program: &str, line: &str) {
        let path = format!("bin/{program}");
        self.put(&path, &format!("#!/bin/sh\nexec {line} \"$@\"\n"));
        fs::set_permissions(self.path(&path), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Runs the recipe under a heading of the manual.
    async fn follow(&self, heading: &str) {
        self.run(recipe(heading)).await;
    }

    async fn run(&self, recipe: &str) {
        let agent = PathBuf::from(command("client-agent", "", self.0.path()).get_program());
        self.wrap("client-agent", agent.to_str().unwrap());
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell.arg("-ec").arg(recipe.replace("/etc/", self.path("etc/").to_str().unwrap()));
        shell.current_dir(self.0.path()).env_clear().env("HOME", self.0.path()).env("PATH", path);
        shell.env("METALINK", self.path("metalink.xml"));
        let (code, output) = run(&mut shell).await;
        assert_eq!(code, 0, "{recipe}\n{output}");
        let last = output.lines().last().unwrap_or_default();
        assert!(last.contains("client-agent: ") && !last.contains(": 0 requests"), "{output}");
    }
}

fn recipe(heading: &str) -> &'static str {
    let section = MANUAL.split_once(&format!("\n## {heading}\n")).unwrap().1;
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

fn put(path: &Path, content: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

async fn shell(directory: &Path, script: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, script).unwrap();
    succeed(directory, &format!("sh -e {}", file.path().display())).await
}
