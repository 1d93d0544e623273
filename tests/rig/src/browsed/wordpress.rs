//! Debian's WordPress with a database of its own, served by PHP's web server.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::network::{HUB, Network};
use crate::{Client, Port, Process, until};

pub(super) const PORT: u16 = 8000;

/// It takes its address from each request, and says which host has answered.
const SETTINGS: &str = "<?php
define('DB_NAME', 'wordpress'); define('DB_USER', 'root'); define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . dirname(__DIR__) . '/socket');
define('DISABLE_WP_CRON', true); define('WP_HTTP_BLOCK_EXTERNAL', true);
$scheme = $_SERVER['HTTP_X_FORWARDED_PROTO'] ?? 'http';
if ($scheme == 'https') $_SERVER['HTTPS'] = 'on';
define('WP_HOME', \"$scheme://{$_SERVER['HTTP_HOST']}\"); define('WP_SITEURL', WP_HOME);
header('Server-Timing: host;desc=' . getenv('HOST'));
if (isset($_GET['tab'])) register_shutdown_function('readfile', __DIR__ . '/tab.html');
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
";

/// Ends the page at `/?tab`. It logs that page, and then fetches the front page five times a second,
/// or N times as often with `?tab=N`.
const TAB: &str = "<script>
const log = (host, start, end) => console.log(`PAGE ${host ?? 0} ${Math.round(end - start)} .`);
onload = async () => {
  const [first] = performance.getEntriesByType('navigation');
  log(first.serverTiming?.[0]?.description, first.fetchStart, first.loadEventStart);
  Array.from({length: new URLSearchParams(location.search).get('tab') || 1}, keepLoading);
};
const keepLoading = async () => {
  for (;;) {
    const start = performance.now();
    const whole = async (answer) => (await answer.text(), answer);
    const answer = await fetch('/', {cache: 'no-store'}).then(whole).catch(() => null);
    log(answer?.ok ? answer.headers.get('server-timing').slice(-1) : 0, start, performance.now());
    await new Promise((wake) => setTimeout(wake, 200));
  }
};
</script>";

pub(super) struct WordPress {
    _database: Process,
    directory: TempDir,
}

async fn succeed(program: &str, arguments: &str) {
    let (code, output) = crate::run(Command::new(program).args(arguments.split(' '))).await;
    assert_eq!(code, 0, "{program} {arguments}\n{output}");
}

impl WordPress {
    pub(super) async fn install() -> Self {
        let directory = TempDir::new().unwrap();
        let at = directory.path().display();
        succeed("cp", &format!("--recursive --dereference /usr/share/wordpress {at}/www")).await;
        fs::write(format!("{at}/www/wp-config.php"), SETTINGS).unwrap();
        fs::write(format!("{at}/www/tab.html"), TAB).unwrap();
        fs::create_dir_all(format!("{at}/data/wordpress")).unwrap();
        // With no tables of users, which would take seconds to make, anyone may log in.
        let arguments = format!(
            "--no-defaults --user=root --datadir={at}/data --socket={at}/socket --skip-networking \
             --skip-grant-tables --innodb-log-file-size=8M"
        );
        let database = Process::spawn(Command::new("mariadbd").args(arguments.split(' ')));
        database.logs("ready for connections").await;
        let wordpress = Self { _database: database, directory };

        let _server = wordpress.serve(HUB);
        let port = Port::at(super::address(HUB, PORT));
        port.is_open().await;
        let form = "weblog_title=Intranet&user_name=admin&admin_email=admin@corp.test";
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        let client = Client::direct(port.address);
        client.send("POST", "/wp-admin/install.php?step=2", &headers, form).await;
        until("WordPress is installed", async || {
            client.get("/").await.text().contains("Hello world!")
        })
        .await;
        wordpress
    }

    /// Starts a web server at a host, which this thread must have entered.
    pub(super) fn serve(&self, host: usize) -> Process {
        let mut php = Command::new("php");
        php.args(["-q", "-S", &format!("{}:{PORT}", Network::address(host)), "-t"]);
        Process::spawn(php.arg(self.directory.path().join("www")).env("HOST", host.to_string()))
    }
}
