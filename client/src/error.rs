use baton_shared::api::Problem;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. No variant holds the token, or a password from the URL.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or the token cannot be used.
    #[error("{0}")]
    Setup(String),
    /// No whole reply came, so the request may or may not have taken effect.
    #[error("no answer from a manager at {url}: {cause}; check that it is running and that this is its URL")]
    Unreachable { url: String, cause: String },
    /// The manager answered with an error.
    #[error("{}", .0.detail)]
    Refused(Problem),
    /// The reply is not one that a manager gives.
    #[error("unexpected reply from {url}: {cause}; check that this is the URL of a Baton manager")]
    Unexpected { url: String, status: u16, cause: String },
}

impl Error {
    /// The manager's own account of the error, if it gave one.
    pub fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Refused(problem) => Some(problem),
            _ => None,
        }
    }

    /// The HTTP status of the manager's refusal, if it is one.
    pub fn status(&self) -> Option<u16> {
        self.problem().map(|problem| problem.status)
    }

    /// Whether the same request may succeed later, as when the manager or its database is restarting.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Setup(_) => false,
            Self::Unreachable { .. } => true,
            Self::Refused(Problem { status, .. }) | Self::Unexpected { status, .. } => {
                matches!(status, 408 | 429 | 502..=504)
            }
        }
    }
}
