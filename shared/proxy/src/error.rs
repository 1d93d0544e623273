//! What can go wrong on the way.

use std::fmt::Write;

use http::StatusCode;

/// The kind of an error. It settles the status, whose fault it was and whether a retry is safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The upstream's name did not resolve.
    Dns,
    /// The upstream refused the connection.
    Refused,
    /// The upstream did not accept the connection in time.
    ConnectTimeout,
    /// There was no route to the upstream.
    Unroutable,
    /// The upstream's address is one that this request may not go to.
    Prohibited,
    /// The TLS handshake with the upstream failed.
    Tls,
    /// Nothing is fit to take the request.
    Unavailable,
    /// The upstream closed the connection with no answer.
    Terminated,
    /// The upstream was silent for too long.
    ResponseTimeout,
    /// The upstream's answer was not HTTP.
    Protocol,
    /// A body ended early.
    Incomplete,
    /// The client's request cannot be understood, or its body broke off.
    BadRequest,
    /// The client may not ask this.
    Denied,
    /// The client must give the proxy's credentials.
    Unauthenticated,
    /// The request is for another site than its connection is.
    Misdirected,
    /// Nothing is mapped at the path.
    NotFound,
    /// The request came back to this proxy.
    Loop,
    /// This proxy is at a limit.
    Overloaded,
}

impl Fault {
    const UNSENT: [Self; 8] = [
        Self::Dns,
        Self::Refused,
        Self::ConnectTimeout,
        Self::Unroutable,
        Self::Prohibited,
        Self::Tls,
        Self::Unavailable,
        Self::Overloaded,
    ];

    /// The status, and the error type of RFC 9209.
    pub(crate) fn on_the_wire(self) -> (u16, &'static str) {
        match self {
            Self::Dns => (502, "dns_error"),
            Self::Refused => (502, "connection_refused"),
            Self::ConnectTimeout => (504, "connection_timeout"),
            Self::Unroutable => (502, "destination_ip_unroutable"),
            Self::Prohibited => (502, "destination_ip_prohibited"),
            Self::Tls => (502, "tls_protocol_error"),
            Self::Unavailable => (503, "destination_unavailable"),
            Self::Terminated => (502, "connection_terminated"),
            Self::ResponseTimeout => (504, "http_response_timeout"),
            Self::Protocol => (502, "http_protocol_error"),
            Self::Incomplete => (502, "http_response_incomplete"),
            Self::BadRequest => (400, "http_request_error"),
            Self::Denied => (403, "http_request_denied"),
            Self::Unauthenticated => (407, "http_request_denied"),
            Self::Misdirected => (421, "http_request_error"),
            Self::NotFound => (404, "destination_not_found"),
            Self::Loop => (508, "proxy_loop_detected"),
            Self::Overloaded => (503, "connection_limit_reached"),
        }
    }

    pub(crate) fn status(self) -> StatusCode {
        StatusCode::from_u16(self.on_the_wire().0).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    /// Whether the request certainly reached no web server.
    pub fn is_unsent(self) -> bool {
        Self::UNSENT.contains(&self)
    }

    /// Whether the client caused it, so that it says nothing about the upstream.
    pub fn is_client_fault(self) -> bool {
        self.on_the_wire().0 < 500
    }

    /// Whether a status and an error type are those of an unsent request.
    pub(crate) fn is_unsent_on_the_wire(status: StatusCode, error: &str) -> bool {
        Self::UNSENT.iter().any(|fault| fault.on_the_wire() == (status.as_u16(), error))
    }
}

/// Why a server is not spoken to over TLS. Each reads after the server's name.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum TlsFault {
    #[error("has a certificate that has expired")]
    Expired,
    #[error("has a certificate that is not valid yet")]
    NotValidYet,
    #[error("has a certificate for another name")]
    WrongName,
    #[error("has a certificate from an authority that is not trusted")]
    Untrusted,
    #[error("asks for a client certificate")]
    WantsCertificate,
}

/// A fault, and a sentence that says what failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    /// The kind of error.
    pub fault: Fault,
    /// For [`Fault::Tls`], the cause, if it is a certificate.
    pub tls: Option<TlsFault>,
    pub(crate) detail: String,
}

impl Error {
    /// `detail` is shown to the client.
    pub fn new(fault: Fault, detail: impl Into<String>) -> Self {
        Self { fault, tls: None, detail: detail.into() }
    }

    /// An error whose detail is followed by each cause in the chain.
    pub(crate) fn caused(fault: Fault, what: &str, cause: &dyn std::error::Error) -> Self {
        let mut detail = what.to_owned();
        for cause in std::iter::successors(Some(cause), |cause| cause.source()) {
            let _ = write!(detail, ": {cause}");
        }
        Self::new(fault, detail)
    }
}
