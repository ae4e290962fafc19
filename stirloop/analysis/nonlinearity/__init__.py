"""How nonlinear a process is: in open loop (`gramians`) and under linear control (`bounds`)."""
