function mpc = transmission
% A made-up 110 kV ring with two power stations. The town hangs at bus 3, and the valley at bus 5.
mpc.version = '2';
mpc.baseMVA = 100;
%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	kV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	110	1	1.08	0.95;
	2	1	55	16	0	0	1	1	0	110	1	1.08	0.95;
	3	1	20	5	0	0	1	1	0	110	1	1.08	0.95;
	4	2	30	9	0	0	1	1	0	110	1	1.08	0.95;
	5	1	25	6	0	0	1	1	0	110	1	1.08	0.95;
];
%	bus	Pg	Qg	Qmax	Qmin	Vg	MVA	status	Pmax	Pmin
mpc.gen = [
	1	0	0	80	-50	1	100	1	160	10;
	4	0	0	50	-30	1	100	1	90	0;
];
%	from	to	r	x	b	rateA	rateB	rateC	tap	shift	status
mpc.branch = [
	1	2	0.020	0.065	0.008	70	0	0	0	0	1;
	2	3	0.015	0.050	0.006	70	0	0	0	0	1;
	3	4	0.025	0.080	0.010	70	0	0	0	0	1;
	4	5	0.018	0.060	0.007	70	0	0	0	0	1;
	5	1	0.030	0.100	0.012	70	0	0	0	0	1;
];
mpc.gencost = [
	2	0	0	3	0.08	28	0;
	2	0	0	3	0.25	48	0;
];
