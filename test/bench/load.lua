-- Sends the requests in a file in turn, and checks every reply.
-- Arguments: the file (requests separated by NUL), the status, a header's name or "body", and text that it must hold.
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  requests, turn, wrong = {}, 0, 0
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("%Z+") do
    table.insert(requests, text)
  end
  expected = { status = tonumber(args[2]), place = args[3], text = args[4] }
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  local found = expected.place == "body" and body or headers[expected.place] or headers[expected.place:lower()]
  if status ~= expected.status or not found or not found:find(expected.text, 1, true) then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  io.write(string.format('{"replies":%d,"seconds":%f,"failed":%d,"p99":%f}\n',
    summary.requests, summary.duration / 1e6, failed, latency:percentile(99) / 1000))
end
