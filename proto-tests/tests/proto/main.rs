//! savnet against the draft's bytes, the real kernel and other implementations.

mod commands;
mod figure_1;
mod filters;
mod kernel_routes;
mod sessions;
mod vectors;
