//! A real nginx, as one process that serves a directory of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Port, Process};

pub struct Nginx {
    pub process: Process,
    pub port: Port,
    directory: TempDir,
}

impl Nginx {
    /// Serves [`root`](Self::root), with `directives` in its `server` block.
    pub async fn start(directives: &str) -> Self {
        Self::start_with("", "", directives).await
    }

    /// As `start`, with more in the `http` block and on the `listen` line.
    pub async fn start_with(http: &str, listen: &str, directives: &str) -> Self {
        let port = Port::reserve();
        let directory = TempDir::new().unwrap();
        let address = port.address;
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; worker_rlimit_nofile 19000;
             events {{ worker_connections 19000; }}
             http {{
               access_log off; keepalive_requests 100000000; {temporary}
               types {{ text/html html; }} default_type application/octet-stream;
               {http}
               server {{ listen {address} backlog=4096 {listen}; root www; add_header X-Origin {address}; {directives} }}
             }}"
        );
        fs::create_dir(directory.path().join("www")).unwrap();
        fs::write(directory.path().join("nginx.conf"), configuration).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory.path());
        let process = Process::spawn(&mut command);
        port.is_open().await;
        Self { process, port, directory }
    }

    pub(crate) fn into_parts(self) -> (Process, TempDir) {
        (self.process, self.directory)
    }

    pub fn root(&self) -> PathBuf {
        self.directory.path().join("www")
    }

    /// Puts a file under the root.
    pub fn put(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.root().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// `http://address`, with no final slash.
    pub fn url(&self) -> String {
        self.port.url()
    }
}
