function mpc = ring
% Three buses in a ring: cheap power at 1, dear power at 3, and loads at 2 and 3.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3   0 0 0 0 1 1 0 220 1 1.1 0.9;
  2 1  40 0 0 0 1 1 0 220 1 1.1 0.9;
  3 2 120 0 0 0 1 1 0 220 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 0 0 1 100 1 250 0;
  3 0 0 0 0 1 100 1 110 0;
];
mpc.branch = [
  1 2 0 0.1 0 90 0 0 0 0 1 -360 360;
  2 3 0 0.1 0 90 0 0 0 0 1 -360 360;
  1 3 0 0.1 0 90 0 0 0 0 1 -360 360;
];
mpc.gencost = [
  2 0 0 2 12 0;
  2 0 0 2 45 0;
];
