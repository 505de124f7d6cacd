//! savnet against the draft's bytes, the real kernel and other implementations.

mod accuracy;
mod captures;
mod commands;
mod defences;
mod exports;
mod faults;
mod figure_1;
mod filters;
mod interop;
mod kernel_routes;
mod live_feeds;
mod operation;
mod real_data;
mod sessions;
mod vectors;
