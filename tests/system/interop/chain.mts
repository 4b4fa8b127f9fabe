// Runs an Ethereum node on loopback, with one contract that stands for the ENS registry, its resolver and both
// ERC-8004 registries: chain.mts PORT. It prints what a test needs to know, and stops after five minutes.
import ganache from "ganache";
import solc from "solc";

const registration: string = Buffer.from('{"services":[{"name":"ENS","endpoint":"pay.eth"}]}').toString("base64");
const source: string = `pragma solidity ^0.8.0;
contract All {
  bytes32 constant NODE = keccak256(abi.encodePacked(keccak256(abi.encodePacked(bytes32(0), keccak256("eth"))), keccak256("pay")));
  address owner = msg.sender;
  address immutable first = msg.sender;
  bool isSold;
  function sell() external { (owner, isSold) = (address(1), true); }
  function ownerOf(uint256 id) external view returns (address) { require(id == 42); return owner; }
  function tokenURI(uint256) external pure returns (string memory) { return "data:application/json;base64,${registration}"; }
  function getClients(uint256) external pure returns (address[] memory) { return new address[](3); }
  function getSummary(uint256, address[] calldata clients, string calldata, string calldata) external pure returns (uint64, int128, uint8) { return (uint64(clients.length), 90, 0); }
  function resolver(bytes32 node) external view returns (address) { return node == NODE ? address(this) : address(0); }
  function addr(bytes32) external view returns (address) { return first; }
  function text(bytes32, string calldata key) external view returns (string memory) {
    bytes memory digits = new bytes(40);
    for (uint i; i < 40; i++) digits[i] = bytes16("0123456789abcdef")[uint160(address(this)) >> 4 * (39 - i) & 15];
    return !isSold && keccak256(bytes(key)) == keccak256(abi.encodePacked("agent-registration[0x0001000002053914", digits, "][42]")) ? "1" : "";
  }
}`;
const settings: object = { evmVersion: "paris", outputSelection: { "*": { "*": ["evm.bytecode", "evm.methodIdentifiers"] } } };
const input: string = JSON.stringify({ language: "Solidity", sources: { all: { content: source } }, settings });
const evm: any = JSON.parse(solc.compile(input)).contracts.all.All.evm;

const server: any = ganache.server({ chain: { chainId: 1337 }, logging: { quiet: true } });
await server.listen(Number(process.argv[2]), "127.0.0.1");
const call = (method: string, ...params: unknown[]): Promise<any> => server.provider.request({ method, params });
const [account]: string[] = await call("eth_accounts");
const sent: string = await call("eth_sendTransaction", { from: account, data: `0x${evm.bytecode.object}`, gas: "0x500000" });
const contract: string = (await call("eth_getTransactionReceipt", sent)).contractAddress;
console.log(JSON.stringify({ account, contract, sell: `0x${evm.methodIdentifiers["sell()"]}` }));
setTimeout((): never => process.exit(), 300_000);
