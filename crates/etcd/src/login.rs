//! A user of etcd, and what came of logging in as that user.

use std::sync::{Mutex, PoisonError};

use serde_json::json;
use zeroize::Zeroizing;

/// A user of etcd, and the outcome of its last login.
pub struct Login {
    user: String,
    password: Zeroizing<String>,
    session: Mutex<Option<Session>>,
}

/// The outcome of a login.
#[derive(Clone)]
pub(crate) enum Session {
    Token(String),
    /// etcd's authentication is off. Requests go without a token until etcd asks for one.
    NotNeeded,
}

impl Login {
    pub fn new(user: String, password: Zeroizing<String>) -> Self {
        Self {
            user,
            password,
            session: Mutex::new(None),
        }
    }

    /// The body of the request that logs in.
    pub(crate) fn request(&self) -> String {
        json!({ "name": self.user, "password": *self.password }).to_string()
    }

    pub(crate) fn session(&self) -> Option<Session> {
        let session = self.session.lock();
        session.unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// With `None`, the next request logs in first.
    pub(crate) fn set_session(&self, session: Option<Session>) {
        *self.session.lock().unwrap_or_else(PoisonError::into_inner) = session;
    }
}

impl Session {
    pub fn token(&self) -> Option<&str> {
        match self {
            Self::Token(token) => Some(token),
            Self::NotNeeded => None,
        }
    }

    /// Whether a refusal asks for a new login: the token has run out, the users have changed
    /// since it was given, or authentication has been turned on.
    pub fn has_ended(refusal: &str) -> bool {
        let causes = ["auth token", "auth store", "auth:", "user name is empty"];
        causes.iter().any(|cause| refusal.contains(cause))
    }
}
