SELECT count(*) AS "tails: gatings whose tail holds over a thousandth of the packets"
FROM (SELECT gating FROM tails GROUP BY ALL HAVING sum(tail_packets) > sum(packets) / 1000 + 1)
