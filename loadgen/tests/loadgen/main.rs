mod lab;
mod traffic;
