//! Gets one call answered by any member of etcd, and logs in when that is needed.

use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_proxy::{Destination, Exchange, Upstreams, body};
use http::header::AUTHORIZATION;
use http::{HeaderValue, Method, StatusCode};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::EtcdError;

const TIME_LIMIT: Duration = Duration::from_secs(1);
/// Longer, since etcd makes the check of a password slow on purpose.
const LOGIN_TIME_LIMIT: Duration = Duration::from_secs(3);
const MAX_BYTES: usize = 16 << 20;
/// How much is shown of an answer that is not JSON.
const SHOWN_CHARACTERS: usize = 160;
/// etcd's words for a call whose token is missing, has expired, or predates a change of roles. With
/// client certificates, a missing token is only denied permission.
const NEEDS_LOGIN: [&str; 4] = [
    "user name is empty",
    "permission denied",
    "invalid auth token",
    "revision of auth store is old",
];

/// Why one member has not answered a call.
#[derive(Debug, thiserror::Error)]
enum MemberError {
    #[error("{0}")]
    Unreachable(#[from] fareway_proxy::Error),
    #[error("it did not answer")]
    Silent,
    #[error("it answered {0}, and not as etcd's JSON gateway does: {1:?}")]
    NotEtcd(StatusCode, String),
    #[error("it answered {0:?}")]
    Refused(String),
    #[error("it needs a user and a password; see --etcd-credentials-file")]
    NoLogin,
    #[error("it gave no token for the password")]
    NoToken,
}

pub(crate) struct Gateway {
    /// The one that answered last comes first.
    members: Vec<BaseUrl>,
    /// A user and a password.
    login: Option<[String; 2]>,
    token: Option<HeaderValue>,
    upstreams: Upstreams,
}

impl Gateway {
    pub(crate) fn new(
        members: Vec<BaseUrl>,
        login: Option<[String; 2]>,
        upstreams: Upstreams,
    ) -> Self {
        Self { members, login, token: None, upstreams }
    }

    pub(super) async fn call(&mut self, method: &str, request: Value) -> Result<Value, EtcdError> {
        let mut causes = Vec::new();
        for _ in 0..self.members.len() {
            match self.call_first(method, &request).await {
                Ok(reply) => return Ok(reply),
                Err(cause) => causes.push(format!("{}: {cause}", self.members[0])),
            }
            self.members.rotate_left(1);
        }
        causes.sort();
        Err(EtcdError::Unanswered(causes))
    }

    /// It logs in only when etcd asks, so authentication can be turned on while managers run.
    async fn call_first(&mut self, method: &str, request: &Value) -> Result<Value, MemberError> {
        match self.post(method, request, TIME_LIMIT).await {
            Err(MemberError::Refused(cause)) if NEEDS_LOGIN.iter().any(|w| cause.contains(w)) => {
                self.log_in().await?;
                self.post(method, request, TIME_LIMIT).await
            }
            outcome => outcome,
        }
    }

    async fn log_in(&mut self) -> Result<(), MemberError> {
        self.token = None;
        let [name, password] = self.login.as_ref().ok_or(MemberError::NoLogin)?;
        let request = json!({"name": name, "password": password});
        let reply = self.post("auth/authenticate", &request, LOGIN_TIME_LIMIT).await?;
        let token = reply["token"].as_str().and_then(|token| token.parse().ok());
        self.token = Some(token.ok_or(MemberError::NoToken)?);
        Ok(())
    }

    async fn post(
        &self,
        method: &str,
        request: &Value,
        limit: Duration,
    ) -> Result<Value, MemberError> {
        let member = &self.members[0];
        let mut exchange = Exchange::internal(Method::POST, request.to_string().into());
        exchange.head.headers.extend(self.token.clone().map(|token| (AUTHORIZATION, token)));
        let to = Destination::anywhere(member.origin().clone());
        let target = member.join(&format!("/v3/{method}"));
        let posting = async {
            let response = self.upstreams.send(&to, &target, &exchange, |_| ()).await?.response;
            let status = response.status();
            body::collect(response.into_body(), MAX_BYTES).await.map(|content| (status, content))
        };
        let (status, content) =
            timeout(limit, posting).await.map_err(|_| MemberError::Silent)??;
        let reply: Value = serde_json::from_slice(&content).map_err(|_| {
            let text = String::from_utf8_lossy(&content);
            MemberError::NotEtcd(status, text.trim().chars().take(SHOWN_CHARACTERS).collect())
        })?;
        // The error of a call that streams, as a lease's renewal does, is one level deeper.
        match reply.pointer("/error/message").or(reply.get("error")).or(reply.get("message")) {
            Some(Value::String(cause)) => Err(MemberError::Refused(cause.clone())),
            Some(cause) => Err(MemberError::Refused(cause.to_string())),
            None => Ok(reply),
        }
    }
}
