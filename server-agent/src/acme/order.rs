//! One order, from the account to the certificate.

use std::fmt::Display;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use fareway_support::control::Challenge;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Error, Identifier, Key, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use rustls::pki_types::PrivateKeyDer;

use super::spread::Spreader;
use super::stored::{self, Stored};
use super::transport::Transport;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));

/// How far an attempt had got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    /// It has cost nothing against the authority's limits.
    Unordered,
    Ordered,
}

pub(super) struct Failed {
    pub(super) stage: Stage,
    pub(super) cause: String,
    /// The type of the authority's problem document.
    problem: Option<String>,
}

impl Failed {
    pub(super) fn new(stage: Stage, cause: impl Display) -> Self {
        Self { stage, cause: cause.to_string(), problem: None }
    }

    fn at(stage: Stage, error: Error) -> Self {
        let problem = if let Error::Api(problem) = &error { problem.r#type.clone() } else { None };
        Self { problem, ..Self::new(stage, error) }
    }

    /// Whether the authority has named this error of RFC 8555, section 6.7.
    pub(super) fn is(&self, name: &str) -> bool {
        let problem = self.problem.as_deref();
        problem.and_then(|urn| urn.strip_prefix("urn:ietf:params:acme:error:")) == Some(name)
    }
}

/// The stored account, or a new one, which is put in `stored`. That accepts the authority's terms.
pub(super) async fn account(transport: &Transport, stored: &mut Stored) -> Result<Account, Failed> {
    let builder = Account::builder_with_http(Box::new(transport.clone()));
    let directory = stored.directory.clone();
    let known = stored
        .account
        .as_ref()
        .and_then(|known| Some((known.url.clone(), BASE64.decode(&known.key).ok()?)));
    let opening = async {
        if let Some((url, key)) = known {
            return builder.from_parts(url, key.into(), directory).await;
        }
        let (key, der) = Key::generate_pkcs8()?;
        let encoded = BASE64.encode(der.secret_pkcs8_der());
        let (account, _) =
            builder.create_from_key((key, PrivateKeyDer::Pkcs8(der)), directory).await?;
        stored.account = Some(stored::Account { url: account.id().into(), key: encoded });
        Ok(account)
    };
    opening.await.map_err(|error| Failed::at(Stage::Unordered, error))
}

/// Returns the chain and its new key, both in PEM.
pub(super) async fn certificate(
    account: &Account,
    names: &[String],
    spreader: &Spreader,
) -> Result<(String, String), Failed> {
    let identifiers = Vec::from_iter(names.iter().cloned().map(Identifier::Dns));
    let ordered = account.new_order(&NewOrder::new(&identifiers)).await;
    let mut order = ordered.map_err(|error| Failed::at(Stage::Unordered, error))?;
    let finishing = async {
        prove_names(&mut order, spreader).await?;
        let key = order.finalize().await?;
        Ok((order.poll_certificate(&POLLING).await?, key))
    };
    finishing.await.map_err(|error| Failed::at(Stage::Ordered, error))
}

async fn prove_names(order: &mut Order, spreader: &Spreader) -> Result<(), Error> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let challenge = authorization.challenge(ChallengeType::Http01);
            let mut challenge = challenge.ok_or(Error::Unsupported("the http-01 challenge"))?;
            spreader.publish(Challenge(challenge.key_authorization().as_str().into())).await;
            challenge.set_ready().await?;
        }
    }
    let status = order.poll_ready(&POLLING).await;
    if matches!(status, Ok(OrderStatus::Ready)) {
        return Ok(());
    }
    // An order need not say why it failed, but its challenge does.
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let challenges = authorization.refresh().await?.challenges.iter();
        if let Some(problem) = challenges.filter_map(|challenge| challenge.error.clone()).next() {
            return Err(problem.into());
        }
    }
    status.and(Err(Error::Other("the authority has refused the order".into())))
}
