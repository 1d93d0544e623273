//! A tunnel whose requests the agent routes one by one.
//!
//! The CONNECT is answered at once, since only the client's first bytes tell what it speaks. Anything
//! else, such as SSH on another port of the same host, is carried as usual.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::sync::Arc;

use fareway_formats::address::Origin;
use fareway_proxy::{Client, Destination, Error, Fault, Inbound, Notes};
use http::header::HOST;
use http::{Method, Request};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::hello::{HELLO_TIME, TLS_HANDSHAKE};
use crate::authority::{Authority, Leaves};
use crate::names::DecryptedName;
use crate::proxy::worker::Worker;

/// More than the longest target that is served.
const MAX_LINE_BYTES: usize = 66_000;

/// Ends TLS for the names of `--decrypt`.
pub(crate) struct Decrypter {
    leaves: Leaves,
    /// The names for which a handshake has succeeded, and those for which a refusal has been logged.
    accepted: Mutex<HashSet<DecryptedName>>,
    refused: Mutex<HashSet<DecryptedName>>,
}

impl Decrypter {
    pub(crate) fn new(authority: Authority) -> Self {
        Self {
            leaves: Leaves::new(authority),
            accepted: Mutex::default(),
            refused: Mutex::default(),
        }
    }

    /// Returns whether the handshake has succeeded.
    async fn serve(
        &self,
        inbound: Inbound,
        client: Client,
        to: Origin,
        name: &DecryptedName,
        notes: &Notes,
    ) -> bool {
        let tls = match self.leaves.acceptor(to.host()) {
            Ok(tls) => tls,
            Err(cause) => {
                warn!("cannot make a certificate under {name}: {cause}");
                return false;
            }
        };
        let Err(error) = inbound.serve(client, to, Some(tls)).await else {
            self.accepted.lock().insert(name.clone());
            return true;
        };
        notes.edit(|story| story.error = Some(format!("TLS with the client failed: {error}")));
        // A reset may be a refusal whose alert was lost, or a browser that has changed its mind.
        let is_refusal =
            error.kind() == ErrorKind::InvalidData || !self.accepted.lock().contains(name);
        if is_refusal && self.refused.lock().insert(name.clone()) {
            warn!(
                "a program has broken off TLS for {name} ({error}); as a rule it does not trust the \
                 agent's authority. See `client-agent trust --help`"
            );
        }
        false
    }
}

/// Whether plain HTTP in a tunnel to `origin` is routed by request: that to a service, and that to port
/// 80 of mirrors, which must not be handed a whole connection with its cookies.
pub(in crate::proxy) fn takes_cleartext(worker: &Worker, origin: &Origin) -> bool {
    match worker.directory.mirrors.is_service_at(origin) {
        Some(is_service) => is_service || origin.port() == 80,
        None => worker.options.load().tunings.of(&origin.clone().into()).is_service(),
    }
}

/// A CONNECT that has been answered.
pub(in crate::proxy) struct Answered {
    pub(in crate::proxy) worker: Arc<Worker>,
    /// Present if its host is decrypted.
    pub(in crate::proxy) decrypter: Option<Arc<Decrypter>>,
    pub(in crate::proxy) takes_cleartext: bool,
    pub(in crate::proxy) client: Client,
    pub(in crate::proxy) to: Destination,
    pub(in crate::proxy) via: String,
    pub(in crate::proxy) notes: Notes,
}

impl Answered {
    /// Hands the tunnel to the server and returns true, or else runs it to its end.
    pub(in crate::proxy) async fn run(self, mut inbound: Inbound) -> bool {
        let Self { worker, decrypter, takes_cleartext, client, to, via, notes } = self;
        let open = || Box::pin(super::open(worker.clone(), to.clone(), &via, notes.clone()));
        // A client that is silent may be waiting for the server to speak first, or may only be slow.
        let server_speaks = async {
            sleep(HELLO_TIME).await;
            match open().await {
                Ok(opened) if opened.has_spoken().await => opened,
                _ => std::future::pending().await,
            }
        };
        let opened = tokio::select! {
            biased;
            has_spoken = async { !inbound.unread.is_empty() || inbound.read_more().await } => {
                if !has_spoken { return false }
                None
            }
            opened = server_speaks => Some(Ok(opened)),
            () = sleep(worker.idle_timeout()) => return false,
        };
        let decrypter = decrypter.zip(worker.directory.decrypted.find(&to.origin));
        let opened = match (opened, decrypter) {
            (Some(opened), _) => opened,
            (_, Some((decrypter, name))) if inbound.unread[0] == TLS_HANDSHAKE => {
                return decrypter
                    .serve(inbound, client, to.origin.with_tls(true), name, &notes)
                    .await;
            }
            _ if takes_cleartext
                && timeout(HELLO_TIME, is_http(&mut inbound)).await == Ok(true) =>
            {
                return inbound.serve(client, to.origin.clone(), None).await.is_ok();
            }
            _ => open().await,
        };
        match opened {
            Ok(opened) => opened.carry(inbound).await,
            Err(error) => {
                debug!("a tunnel failed: {error}");
                notes.edit(|story| story.error = Some(error.to_string()));
            }
        }
        false
    }
}

/// Whether the client's first line is a request's, or that of HTTP/2's preface.
async fn is_http(inbound: &mut Inbound) -> bool {
    loop {
        let mut method = inbound.unread.iter().take_while(|byte| **byte != b' ');
        if !method.all(|byte| byte.is_ascii_uppercase() || *byte == b'-') {
            return false;
        }
        if let Some(end) = memchr::memchr(b'\n', &inbound.unread) {
            let line = inbound.unread[..end].trim_ascii_end();
            return [" HTTP/1.1", " HTTP/1.0", " HTTP/2.0"]
                .iter()
                .any(|v| line.ends_with(v.as_bytes()));
        }
        if inbound.unread.len() > MAX_LINE_BYTES || !inbound.read_more().await {
            return false;
        }
    }
}

/// A decrypted request must be for the origin of its `tunnel`, since only that was proved to the client.
/// Any other goes to that origin whatever it names, as it would through the tunnel.
pub(in crate::proxy) fn check<B>(request: &Request<B>, tunnel: &Origin) -> Result<(), Error> {
    if request.method() == Method::CONNECT {
        return Err(Error::new(Fault::BadRequest, "this tunnel cannot hold another"));
    }
    if !tunnel.is_tls() {
        return Ok(());
    }
    let uri = request.uri();
    let host = request.headers().get(HOST).map(|host| host.to_str().unwrap_or_default());
    let is_other = |named| !Origin::parse(named, true).is_ok_and(|named| named == *tunnel);
    let mut named = uri.authority().map(|authority| authority.as_str()).into_iter().chain(host);
    if named.any(is_other) || uri.scheme_str().is_some_and(|s| s != "https") {
        return Err(Error::new(Fault::Misdirected, format!("this tunnel is only for {tunnel}")));
    }
    Ok(())
}
