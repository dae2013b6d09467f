//! Checks the tokens that the server gave to others (TS 33.179 B.6).

use std::sync::Arc;

use jiff::Timestamp;
use jsonwebtoken::{Algorithm, AlgorithmFamily};

use super::Provider;
use super::jwks::Jwks;
use super::jwt::{Claims, Jwt, rejected};
use crate::{Error, ErrorKind, OidcSettings};

/// Checks the access tokens that callers of the API present. It is cheap to clone. An error of kind
/// `Token` or `Forbidden` is the token's fault; any other means that the token could not be
/// checked.
#[derive(Clone)]
pub struct Verifier {
    pub(super) provider: Arc<Provider>,
    algorithms: Arc<[Algorithm]>,
    keys: Arc<Jwks>,
}

/// What a caller wants to do. The right to write includes that to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Read,
    Write,
}

/// The bearer of a good token.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Caller {
    /// `sub`, or else the client's id.
    pub subject: String,
    /// The end of the token's life, with the leeway.
    pub until: Timestamp,
    /// The token has the write scope, whichever right was asked for.
    pub may_write: bool,
}

impl Verifier {
    pub fn new(provider: Arc<Provider>) -> Result<Self, Error> {
        // A shared secret would let whoever can check a token make one too.
        let asymmetric = |alg: &Algorithm| alg.family() != AlgorithmFamily::Hmac;
        let algorithms = provider.settings.algorithms.iter().map(|name| {
            name.parse().ok().filter(asymmetric).ok_or_else(|| {
                ErrorKind::Settings.because(format_args!(
                    "oidc.algorithms: {name:?} is none of RS256, RS384, RS512, PS256, PS384, \
                     PS512, ES256, ES384 and EdDSA"
                ))
            })
        });
        Ok(Self {
            algorithms: algorithms.collect::<Result<_, _>>()?,
            keys: Jwks::new(provider.clone()),
            provider,
        })
    }

    /// Checks a token for the API.
    pub async fn caller(&self, token: &str, right: Right) -> Result<Caller, Error> {
        let settings = self.settings();
        let (claims, until) = self.claims(token).await?;
        claims.check_issuer(&settings.issuer)?;
        claims.check_audience(settings.audience.as_deref())?;
        let needed = match right {
            Right::Read => &settings.read_scope,
            Right::Write => &settings.write_scope,
        };
        let may_write =
            claims.has_scope(&settings.write_scope) || claims.has_role(&settings.write_scope);
        if !may_write && !claims.has_role(needed) {
            require_scope(&claims, needed)?;
        }
        let subject = claims.sub.or(claims.client_id).or(claims.azp);
        let subject = subject.ok_or_else(|| rejected("names no subject or client"))?;
        Ok(Caller {
            subject,
            until,
            may_write,
        })
    }

    /// Checks a user's access token, and returns its `mcptt_id`.
    pub async fn user(&self, token: &str) -> Result<String, Error> {
        let settings = self.settings();
        let (claims, _) = self.claims(token).await?;
        // B.1.2 does not list `iss`, so here the signature alone may show the issuer.
        if claims.iss.is_some() {
            claims.check_issuer(&settings.issuer)?;
        }
        claims.check_audience(settings.user_audience.as_deref())?;
        require_scope(&claims, &settings.user_scope)?;
        claims.mcptt_id.ok_or_else(|| rejected("has no mcptt_id"))
    }

    /// Checks the ID token of our own login (OpenID Connect Core 3.1.3.7), and says whose it is.
    pub(super) async fn identity(&self, token: &str, nonce: &str) -> Result<String, Error> {
        let OidcSettings {
            issuer, client_id, ..
        } = self.settings();
        let (claims, _) = self.claims(token).await?;
        claims.check_issuer(issuer)?;
        claims.check_audience(client_id.as_deref())?;
        if claims.azp.is_some() && claims.azp != *client_id {
            return Err(rejected("was given to another client"));
        }
        // The ID token of B.1.1 has no nonce; PKCE then ties the code to this login.
        if claims.nonce.is_some_and(|sent| sent != nonce) {
            return Err(rejected("belongs to another login"));
        }
        claims
            .mcptt_id
            .or(claims.sub)
            .ok_or_else(|| rejected("names no subject"))
    }

    fn settings(&self) -> &OidcSettings {
        &self.provider.settings
    }

    async fn claims(&self, token: &str) -> Result<(Claims, Timestamp), Error> {
        let claims = self
            .keys
            .verify(&Jwt::parse(token, &self.algorithms)?)
            .await?;
        let until = claims.check_times(Timestamp::now(), self.settings().leeway_s)?;
        Ok((claims, until))
    }
}

fn require_scope(claims: &Claims, scope: &str) -> Result<(), Error> {
    let lacks = || ErrorKind::Forbidden.because(format_args!("the token lacks the scope {scope}"));
    claims.has_scope(scope).then_some(()).ok_or_else(lacks)
}
