//! Chromium or Firefox with one open tab, set up by policy as a company would.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::with_etc;
use crate::{Process, until};

/// One page that the tab has loaded, or has failed to.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    /// The host that gave it; `None` for a failure.
    pub host: Option<usize>,
    pub millis: u64,
}

pub struct Browser {
    process: Process,
    _home: TempDir,
}

impl Browser {
    /// Where each looks for its policies.
    pub const CHROMIUM_POLICY: &str = "/etc/chromium/policies/managed/fareway.json";
    pub const FIREFOX_POLICY: &str = "/etc/firefox/policies/policies.json";

    /// Opens `url` under a `policy`, trusting `root`. The site's name leads to `site`.
    pub fn chromium(url: &str, mut policy: Value, root: &Path, site: SocketAddr) -> Self {
        let pem = std::fs::read_to_string(root).unwrap();
        let base64: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
        policy["CACertificates"] = json!([base64]);
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
            --disable-background-networking --disable-component-update --enable-logging=stderr";
        let arguments = format!("chromium {flags} {url}");
        Self::start(TempDir::new().unwrap(), &arguments, (Self::CHROMIUM_POLICY, policy), site)
    }

    /// As [`chromium`](Self::chromium).
    pub fn firefox(url: &str, mut policy: Value, root: &Path, site: SocketAddr) -> Self {
        policy["policies"]["Certificates"] = json!({"Install": [root]});
        let home = TempDir::new().unwrap();
        let preference = r#"user_pref("devtools.console.stdout.content", true);"#;
        std::fs::write(home.path().join("user.js"), preference).unwrap();
        let arguments = format!("firefox-esr --headless --profile {} {url}", home.path().display());
        Self::start(home, &arguments, (Self::FIREFOX_POLICY, policy), site)
    }

    fn start(
        home: TempDir,
        arguments: &str,
        (path, policy): (&str, Value),
        site: SocketAddr,
    ) -> Self {
        // In a namespace of its own, all its processes end with the one that is killed.
        let mut command = Command::new("unshare");
        command.args(["--pid", "--mount-proc", "--kill-child"]).args(arguments.split_whitespace());
        let mut command = with_etc(home.path(), site, &[(path, policy.to_string())], &command);
        Self { process: Process::spawn(command.env("HOME", home.path())), _home: home }
    }

    pub fn pages(&self) -> Vec<Page> {
        let page = |line: &str| {
            let mut numbers = line.split_once("PAGE ")?.1.split(' ').map(str::parse::<u64>);
            let host = numbers.next()?.ok()? as usize;
            Some(Page { host: (host > 0).then_some(host), millis: numbers.next()?.ok()? })
        };
        self.process.log().lines().filter_map(page).collect()
    }

    /// Waits for `count` more pages, and returns the last.
    pub async fn load_more(&self, count: usize) -> Page {
        let goal = self.pages().len() + count;
        until("the tab has loaded more pages", async || self.pages().len() >= goal).await;
        self.pages()[goal - 1]
    }
}
