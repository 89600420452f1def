//! The deployment service, from a request to the agent's report.

mod agent_facts;
mod agent_reports;
mod agent_sender;
mod agent_status;
mod ban_delivery;
mod ban_requests;
mod clone_detection;
mod connections;
mod database_probe;
mod fleet;
mod fleet_task;
mod gateways;
mod host_records;
mod inbox;
mod orders;
mod outcomes;
mod pacing;
mod payloads;
mod requests;
mod rollouts;

pub(crate) use self::database_probe::DatabaseProbe;
pub(crate) use self::fleet_task::start_fleet;
pub(crate) use self::inbox::Inbox;
pub(crate) use self::requests::serve_deployments;
