"""The Luigi stages, their targets, the mrjob jobs, and the runners."""
