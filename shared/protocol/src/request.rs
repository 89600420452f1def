//! Ties each request to its service and to the type of its answer.

use serde::de::DeserializeOwned;
use space::Result;

/// A request to one of the SMC's services.
pub trait Request {
    /// What the service answers with.
    type Answer: DeserializeOwned;

    /// The entry for `requestC`, under a new id.
    fn prepare(self) -> Result<space::service::Request>;
}

/// Declares a service's request type, and its operations as an enum tagged with `op`, so that an
/// access rule can tell them apart. A `stored` request runs once however often it is retried. A
/// `volatile` one stays off the disk: it changes nothing, or it or its answer holds a secret.
macro_rules! service {
    ($name:ident = $type_name:literal { $($storage:ident $operation:ident -> $answer:ty,)* }) => {
        #[doc = concat!("Any request of the type `", $type_name, "`, as the service reads it.")]
        #[derive(Debug, serde::Serialize, serde::Deserialize)]
        #[serde(tag = "op", rename_all = "snake_case")]
        pub enum $name {
            $(
                #[doc = concat!("A [`", stringify!($operation), "`].")]
                $operation($operation),
            )*
        }

        impl $name {
            /// The type of these requests' entries in `requestC`.
            pub const TYPE: &str = $type_name;
        }

        $(impl $crate::Request for $operation {
            type Answer = $answer;

            fn prepare(self) -> space::Result<space::service::Request> {
                let request = space::service::Request::new($type_name, &$name::$operation(self))?;
                Ok($crate::request::service!(@$storage request))
            }
        })*
    };
    (@stored $request:ident) => { $request };
    (@volatile $request:ident) => { $request.volatile() };
}

pub(crate) use service;

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Gives an enum of unit variants `Display`: its name in JSON, with `$separator` between the words.
macro_rules! display_name {
    ($type:ty, $separator:literal) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let name = serde_json::to_value(self).map_err(|_| std::fmt::Error)?;
                formatter.pad(&name.as_str().unwrap_or_default().replace('_', $separator))
            }
        }
    };
}

pub(crate) use display_name;
